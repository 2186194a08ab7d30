"""Exact distributions of Age of Information (AoI) and peak AoI over parallel servers.

The names in `__all__` and the functions of `fastaoi.plots` are the public interface. Each loads on first use, so
importing the package costs no numba, pandas or matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fastaoi.version import __version__ as __version__

if TYPE_CHECKING:
    from fastaoi.chain.absorbing import AbsorbingChain, build_chain
    from fastaoi.errors import LimitError
    from fastaoi.files.loading import load
    from fastaoi.files.logs.reading import read_trace
    from fastaoi.fitting.servers import fit_server
    from fastaoi.model.channel import Channel, outages
    from fastaoi.model.dispatch import View
    from fastaoi.model.server import Server
    from fastaoi.model.service import Erlang, PhaseType, fit_service
    from fastaoi.model.system import System
    from fastaoi.simulator.run import simulate
    from fastaoi.solution.result import Solution
    from fastaoi.solution.solving import solve
    from fastaoi.studies.convergence import convergence, required_order
    from fastaoi.studies.optimize import optimize_freeze
    from fastaoi.sweeps.run import sweep
    from fastaoi.traces.trace import Trace

_HOMES = {
    "AbsorbingChain": "chain.absorbing",
    "Channel": "model.channel",
    "Erlang": "model.service",
    "LimitError": "errors",
    "PhaseType": "model.service",
    "Server": "model.server",
    "Solution": "solution.result",
    "System": "model.system",
    "Trace": "traces.trace",
    "View": "model.dispatch",
    "build_chain": "chain.absorbing",
    "convergence": "studies.convergence",
    "fit_server": "fitting.servers",
    "fit_service": "model.service",
    "load": "files.loading",
    "optimize_freeze": "studies.optimize",
    "outages": "model.channel",
    "read_trace": "files.logs.reading",
    "required_order": "studies.convergence",
    "simulate": "simulator.run",
    "solve": "solution.solving",
    "sweep": "sweeps.run",
}

__all__ = [
    "AbsorbingChain",
    "Channel",
    "Erlang",
    "LimitError",
    "PhaseType",
    "Server",
    "Solution",
    "System",
    "Trace",
    "View",
    "build_chain",
    "convergence",
    "fit_server",
    "fit_service",
    "load",
    "optimize_freeze",
    "outages",
    "read_trace",
    "required_order",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("fastaoi.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'fastaoi' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"fastaoi.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "plots", "__version__"]
