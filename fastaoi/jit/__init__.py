"""How kernels are compiled, cached and stopped. Only this package touches numba's insides.

| Decorator | Called from | May allocate | Arithmetic |
|---|---|---|---|
| `kernel` | Python, or a kernel | yes | strict |
| `fused_kernel` | the same | yes | fused multiply-adds |
| `vector_kernel` | the same | yes | also reordered sums |
| `bare_kernel` | the same | no | fused multiply-adds |
| `helper`, `tiny_helper` | a bare kernel or a helper. From Python it runs uncompiled | no | fused multiply-adds |
| `inlined` | compiled code, into which it is copied | as its caller | as its caller |

None checks the bounds of an index.
"""

from fastaoi.jit.helpers import helper, inlined, tiny_helper
from fastaoi.jit.kernels import bare_kernel, fused_kernel, kernel, vector_kernel

__all__ = ["bare_kernel", "fused_kernel", "helper", "inlined", "kernel", "tiny_helper", "vector_kernel"]
