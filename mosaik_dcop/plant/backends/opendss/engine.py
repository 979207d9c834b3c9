"""The OpenDSS engine. This is the one module that touches the private parts of dss-python.

We never use the library's main circuit, which is the user's. A further context cannot be freed, so
ours are kept and shared: one may be taken from its last holder, who then compiles anew.
"""

import gc
import json
import os
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from dss import DSSException, SetterFlags, dss

__all__ = ["DSSException", "Engine", "Lease", "vocabulary"]

_FRESH_START = "clear\nset defaultbasefrequency=60"
"""The base frequency outlives `clear`."""
_WHOLE_MATRIX = 2
_LOCK = threading.RLock()
_POOL: list["Engine"] = []
"""The one that has been idle longest comes first."""


class Engine:
    def __init__(self) -> None:
        folder = Path.cwd()
        self.dss = dss.NewContext()
        os.chdir(folder)  # a new context moves to the folder in which the library was loaded
        self.circuit = self.dss.ActiveCircuit
        self._api = self.dss._api_util
        self.holder: Callable[[], object] = lambda: None

    def run(self, commands: str) -> None:
        self.dss.Text.Commands(commands)

    def ask(self, element: str, key: str) -> str:
        """A property of an element such as "load.house", as text."""
        self.dss.Text.Command = f"? {element}.{key}"
        return str(self.dss.Text.Result)

    def build_matrices(self) -> None:
        """Number the nodes, and bring each element's matrix up to date, without solving."""
        self.dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, 1)

    def voltages(self) -> np.ndarray:
        """The engine's own array of node voltages, with ground first. Writing sets its start."""
        size = 16 * (self.circuit.NumNodes + 1)
        return np.frombuffer(self._api.ffi.buffer(self.dss.YMatrix.GetVPointer(), size), complex)

    def batch(self, elements: Sequence[str]) -> "Batch":
        return Batch(self, elements)


class Batch:
    """Elements that are set and read in one call, where a loop would take longer than a solve."""

    def __init__(self, engine: Engine, elements: Sequence[str]) -> None:
        self._api = api = engine._api
        self._lib, handles = api.lib_unpatched, []
        kinds = {name.lower(): number for number, name in enumerate(engine.dss.Classes, 1)}
        for element in elements:
            kind, _, name = element.partition(".")
            handles.append(self._lib.Obj_GetHandleByName(api.ctx, kinds[kind], name.encode()))
            assert handles[-1], element
        self._handles = api.ffi.new("void*[]", handles), len(handles)

    def set(self, key: str, values: np.ndarray) -> None:
        """Set a property of loads, without making the engine factorise its matrix again."""
        if len(values):
            cells = self._api.ffi.from_buffer("double[]", np.ascontiguousarray(values, float))
            flags = int(SetterFlags.AvoidFullRecalc)
            self._lib.Batch_Float64ArrayS(*self._handles, key.encode(), 0, cells, flags)

    def powers_kva(self) -> np.ndarray:
        """The complex power into each terminal of each element."""
        if not self._handles[1]:
            return np.zeros(0, complex)
        read = self._lib.Alt_CEBatch_Get_TotalPowers
        return self._api.get_float64_array(read, *self._handles).view(complex)

    def admittance(self, position: int) -> np.ndarray:
        """An element's primitive matrix, flat, as it was when the engine last built its own."""
        read = self._lib.Alt_CE_Get_YPrim
        return self._api.get_float64_array(read, self._handles[0][position]).view(complex)


class Lease:
    """One holder's claim on an engine."""

    def __init__(self) -> None:
        self._engine: Engine | None = None

    @contextmanager
    def engine(self) -> Iterator[tuple[Engine, bool]]:
        """An engine, and whether it is empty. Otherwise it is as this holder has left it."""
        with _LOCK:
            engine = self._engine
            if is_empty := engine is None or engine.holder() is not self:
                engine = self._engine = _take(was_robbed=engine is not None)
                engine.holder = weakref.ref(self)
                engine.run(_FRESH_START)
            assert engine is not None
            _POOL.append(_POOL.pop(_POOL.index(engine)))
            try:
                yield engine, is_empty
            except BaseException:
                engine.holder = lambda: None  # its state is unknown
                raise


def _take(was_robbed: bool) -> Engine:
    """The pool grows only for a holder that has lost its engine to one that is still alive."""
    if was_robbed and all(each.holder() for each in _POOL):
        gc.collect()
    if free := [each for each in _POOL if each.holder() is None]:
        return free[0]
    if was_robbed or not _POOL:
        _POOL.insert(0, Engine())
    return _POOL[0]


@cache
def vocabulary() -> dict[str, Any]:
    """The engine's `commands` and `options`, and its `classes` with their properties."""
    api, executive = dss._api_util, dss.Executive
    schema = json.loads(api.get_string(api.lib.DSS_ExtractSchema(api.ctx, False)))
    return {
        "commands": [executive.Command(k + 1) for k in range(executive.NumCommands)],
        "options": [executive.Option(k + 1) for k in range(executive.NumOptions)],
        "classes": {each["name"]: each["properties"] for each in schema["classes"]},
    }
