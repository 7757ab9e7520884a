"""CUDA source, built for the host by g++. That checks its arithmetic and indexing, not races."""

import ctypes
import functools
import subprocess
import tempfile

_SHIM = """
#include <cmath>
#define __device__
#define __global__
static thread_local struct { unsigned x; } blockIdx, blockDim, threadIdx;
static unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}
#define sinpi(x) (double)sinl(M_PIl * (x))
#define cospi(x) (double)cosl(M_PIl * (x))

// Every argument is a pointer or a 64-bit integer, and a callee ignores those that it lacks.
typedef long L;
typedef void (*Kernel)(L, L, L, L, L, L, L, L, L, L, L, L, L);
extern "C" void launch(Kernel kernel, unsigned blocks, unsigned size, const long *a) {
    blockDim.x = size;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < size; ++threadIdx.x)
            kernel(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12]);
}
"""


@functools.cache
def _built(code):
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-O2", "-shared", "-fPIC", "-x", "c++", "-", "-o", f"{folder}/built.so"]
        subprocess.run(command, input=_SHIM + code, text=True, check=True)
        return ctypes.CDLL(f"{folder}/built.so")


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    def __call__(self, grid, block, args):
        from cupy import _inside

        if not grid[0] or not 0 < block[0] <= 1024:
            raise ValueError("CUDA_ERROR_INVALID_VALUE")
        values = _inside(args)
        if any(not each.ndim and each.itemsize != 8 for each in values):
            raise TypeError("The kernels take 64-bit scalars.")
        words = [each.ctypes.data if each.ndim else int(each) for each in values]
        built = _built(self._code)
        built.launch(getattr(built, self._name), grid[0], block[0], (ctypes.c_uint64 * 13)(*words))
