"""How kernels are compiled, cached and stopped. Only this package touches numba's insides."""

from fastaoi.jit.helpers import helper, inlined, tiny_helper
from fastaoi.jit.kernels import bare_kernel, fused_kernel, kernel, vector_kernel

__all__ = ["bare_kernel", "fused_kernel", "helper", "inlined", "kernel", "tiny_helper", "vector_kernel"]
