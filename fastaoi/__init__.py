"""Exact distributions of Age of Information (AoI) and peak AoI over parallel servers.

The names in `__init__.pyi` and the functions of `fastaoi.plots` are the public interface. Each loads on first use, so
importing the package costs no numba, pandas or matplotlib.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("plots")  # `from fastaoi import *` should not wait for matplotlib
