"""How kernels are run, compiled, cached and stopped. Only this package touches numba's insides.

A `kernel` is called from Python, and a `helper` is a named step of one. Neither allocates, or checks an index.

Both give the same bits as plain Python and compiled, so it never matters which ran. To keep that so:

- Arithmetic is strict. Nothing is fused or reordered, and a sum that should vectorise is written with `lanes`.
- Functions of floats come from `math`, as NumPy has its own. `helpers` has those that must not raise.
- In Python, lanes are arrays. So `x += y` must not be used while another name holds the same lanes as x.
"""

from fastaoi.jit.helpers import helper
from fastaoi.jit.kernels import kernel

__all__ = ["helper", "kernel"]
