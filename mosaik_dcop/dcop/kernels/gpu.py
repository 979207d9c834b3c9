"""The max-plus convolution on an NVIDIA GPU, through CuPy and the kernel in max_plus.cu."""

import contextlib
import functools
import math
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np

from mosaik_dcop.dcop.kernels.table import Index
from mosaik_dcop.errors import TooLargeError

_THREADS_PER_BLOCK = 256
_MOST_BLOCKS = 2**16


def source(axes: int) -> str:
    """The CUDA source for tables with so many axes."""
    text = resources.files("mosaik_dcop.dcop.kernels").joinpath("max_plus.cu").read_text("utf-8")
    return f"#define AXES {axes}\n{text}"


@functools.cache
def obstacle() -> str | None:
    """Why no GPU can be used and what to do about it, or None if a trial join comes out right."""
    try:
        cupy = _import_cupy()
    except ImportError as error:
        return (
            f"CuPy cannot be imported ({error}). "
            "Install it with: pip install 'mosaik-dcop[gpu]'. It needs an NVIDIA GPU and CUDA 12."
        )
    try:
        cupy.cuda.runtime.getDeviceCount()
        trial = to_host(convolve(np.array([0.0, 2.0]), np.array([1.0, 4.0]), (0,), (3,)))
    except Exception as error:  # the driver, NVRTC and the library loader share no base class
        return (
            f"CuPy finds no working GPU ({error}). "
            "Install an NVIDIA GPU's driver and the CUDA 12 toolkit."
        )
    return None if trial.tolist() == [1, 4, 6] else f"a trial join gave {trial}, not [1 4 6]."


def holds(values: Any) -> bool:
    """Whether the array is on the GPU."""
    return not isinstance(values, np.ndarray)


def arrays(on_gpu: bool) -> Any:
    """CuPy or NumPy, for code that runs on either."""
    return _import_cupy() if on_gpu else np


@contextlib.contextmanager
def within_memory(what: str) -> Iterator[None]:
    try:
        yield
    except _import_cupy().cuda.memory.OutOfMemoryError as error:
        raise TooLargeError(f"{what} does not fit on the GPU. Choose device 'cpu'.") from error


def to_host(values: Any) -> np.ndarray:
    return values.get() if holds(values) else values


def convolve(first: Any, second: Any, skipped: Index, shape: Index) -> Any:
    """The part of the convolution that has this shape and starts at the index `skipped`.

    Operands on the host are uploaded. The result stays on the device. If they have one axis more
    than `shape`, their first runs over a batch of tables, which one launch joins pair by pair.
    """
    cupy = _import_cupy()
    wide, narrow = (first, second) if first.size >= second.size else (second, first)
    batch = first.shape[: first.ndim - len(shape)]
    cells, sizes = math.prod(batch + shape), (each.shape[len(batch) :] for each in (wide, narrow))
    with within_memory(f"a table of {cells:,} cells"):
        wide, narrow = (cupy.asarray(each, np.float64, order="C") for each in (wide, narrow))
        layout = cupy.asarray((*sizes, shape, skipped), np.int64, order="C")
        result = cupy.empty(batch + shape, np.float64)
    blocks = min(math.ceil(cells / _THREADS_PER_BLOCK), _MOST_BLOCKS)
    arguments = (wide, narrow, layout, result, np.int64(cells))
    _compiled(len(shape))((blocks,), (_THREADS_PER_BLOCK,), arguments)
    return result


@functools.cache
def _compiled(axes: int) -> Any:
    return _import_cupy().RawKernel(source(axes), "max_plus")


def _import_cupy() -> Any:
    import cupy  # optional, and slow to import

    return cupy
