"""A stand-in for CuPy. NumPy does its array operations; the CUDA source is built for the host."""

import ctypes
import itertools
import subprocess
from functools import partial
from types import SimpleNamespace

import numpy as np

CUDA_BUILT_INS = """
#include <cstring>
#define __global__
static struct { unsigned x; } gridDim, blockDim, blockIdx, threadIdx;
static double __longlong_as_double(long long bits) {
    double value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}
"""

LAUNCHER = """
extern "C" void launch(unsigned blocks, unsigned threads, const double* wide,
                       const double* narrow, const Index* layout, double* result, Index cells) {
    gridDim.x = blocks;
    blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
            KERNEL(wide, narrow, layout, result, cells);
}
"""


class OutOfMemoryError(MemoryError):
    pass


ARRAY_FUNCTIONS = ("arange", "clip", "concatenate", "diag", "exp", "lexsort", "log", "maximum")
ARRAY_FUNCTIONS += ("rint", "sort", "stack", "unique", "where", "zeros")
ARRAY_METHODS = ["astype", "copy", "max", "ravel", "reshape", "sum"]


def _on_host(value):
    """An argument as NumPy needs it. Like CuPy, this refuses an array that was never uploaded."""
    if isinstance(value, tuple):
        return tuple(map(_on_host, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value.memory if isinstance(value, DeviceArray) else value


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Like CuPy's array, it does not turn into NumPy's unless `get` is called."""

    def __init__(self, memory, cupy):
        self.memory, self._cupy = memory, cupy
        self.shape, self.ndim, self.size = memory.shape, memory.ndim, memory.size

    def __len__(self):
        return len(self.memory)

    def __getitem__(self, index):
        return self._cupy.call(self.memory.__getitem__, index)

    def __setitem__(self, index, values):
        self._cupy.call(self.memory.__setitem__, index, values)

    def __getattr__(self, name):
        if name not in ARRAY_METHODS:
            raise AttributeError(name)
        return partial(self._cupy.call, getattr(self.memory, name))

    def __array_ufunc__(self, ufunc, method, *arguments, **options):
        return self._cupy.call(getattr(ufunc, method), *arguments, **options)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __bool__(self):
        raise TypeError("this would wait for the device")

    @property
    def T(self):
        return DeviceArray(self.memory.T, self._cupy)

    def get(self):
        self._cupy.downloads += 1
        return self.memory.copy()


class HostCupy:
    """The part of CuPy that the back end uses. It counts the tables that cross the bus."""

    def __init__(self, compiler, folder):
        self.uploads = self.downloads = self.launches = 0
        self.free_cells = float("inf")
        self.cuda = SimpleNamespace(
            runtime=SimpleNamespace(getDeviceCount=lambda: 1),
            memory=SimpleNamespace(OutOfMemoryError=OutOfMemoryError),
        )
        self._compiler, self._folder, self._builds = compiler, folder, itertools.count()

    def __getattr__(self, name):
        if name not in ARRAY_FUNCTIONS:
            raise AttributeError(name)
        return partial(self.call, getattr(np, name))

    def call(self, function, *arguments, **options):
        result = function(*_on_host(arguments), **{k: _on_host(v) for k, v in options.items()})
        if isinstance(result, tuple):
            return tuple(DeviceArray(each, self) for each in result)
        return result if result is None else DeviceArray(np.asarray(result), self)

    def asarray(self, values, dtype=None, order=None):
        if isinstance(values, DeviceArray):
            return DeviceArray(np.asarray(values.memory, dtype, order), self)
        self.uploads += dtype != np.int64
        return DeviceArray(np.array(values, dtype, order=order), self)

    def empty(self, shape, dtype):
        if np.prod(shape) > self.free_cells:
            raise OutOfMemoryError
        return DeviceArray(np.full(shape, np.nan, dtype), self)

    def RawKernel(self, source, name):
        library = self._folder / f"kernel{next(self._builds)}.so"
        flags = ["-x", "c++", "-O1", "-shared", "-fPIC", f"-DKERNEL={name}"]
        text = CUDA_BUILT_INS + source + LAUNCHER
        subprocess.run(
            [self._compiler, *flags, "-o", library, "-"], input=text.encode(), check=True
        )
        launch = ctypes.CDLL(str(library)).launch
        table, layout = (np.ctypeslib.ndpointer(t, flags="C") for t in (np.float64, np.int64))
        launch.argtypes = [*[ctypes.c_uint] * 2, table, table, layout, table, ctypes.c_longlong]

        def run(grid, block, arguments):
            *arrays, cells = arguments
            assert isinstance(cells, np.int64)
            self.launches += 1
            launch(*grid, *block, *(array.memory for array in arrays), int(cells))

        return run
