from . import plots as plots
from .chain.absorbing import AbsorbingChain as AbsorbingChain
from .chain.absorbing import build_chain as build_chain
from .errors import LimitError as LimitError
from .files import load as load
from .files.logs import read_trace as read_trace
from .fitting.servers import fit_server as fit_server
from .model.channel import Channel as Channel
from .model.channel import outages as outages
from .model.dispatch import View as View
from .model.hybrid import HybridSystem as HybridSystem
from .model.server import Server as Server
from .model.service import Erlang as Erlang
from .model.service import PhaseType as PhaseType
from .model.service import fit_service as fit_service
from .model.system import System as System
from .simulator.run import simulate as simulate
from .solution.solving import Solution as Solution
from .solution.solving import solve as solve
from .studies.convergence import convergence as convergence
from .studies.convergence import required_order as required_order
from .studies.optimize import optimize_freeze as optimize_freeze
from .sweeps.run import sweep as sweep
from .traces.trace import Trace as Trace

__version__: str
