"""A stand-in for CuPy that builds the CUDA source for the host and runs its threads in turn."""

import ctypes
import itertools
import subprocess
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


class DeviceArray:
    """Like CuPy's array, it does not turn into NumPy's unless `get` is called."""

    def __init__(self, memory, cupy):
        self.memory, self._cupy = memory, cupy
        self.shape, self.ndim, self.size = memory.shape, memory.ndim, memory.size

    def __getitem__(self, index):
        return DeviceArray(self.memory[index], self._cupy)

    def __array__(self, *arguments, **options):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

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

    def asarray(self, values, dtype, order):
        if isinstance(values, DeviceArray):
            return DeviceArray(np.asarray(values.memory, dtype, order), self)
        self.uploads += dtype == np.float64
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
