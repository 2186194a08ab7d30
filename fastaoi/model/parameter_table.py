"""The one table of a system's parameters, which sweeps, files, options and plots all read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from fastaoi.model import asking, checks
from fastaoi.model.channel import mean_down, mean_up
from fastaoi.model.dispatch import BUILT_IN, DEFAULT, POLICIES
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang, fit_service


class Form(Enum):
    """What a value is."""

    REAL = auto()
    WHOLE = auto()
    FLAG = auto()
    WORD = auto()

    @property
    def dtype(self) -> type:
        """Of a column of values. Whole numbers are floats too, since k can be inf."""
        return {Form.FLAG: bool, Form.WORD: object}.get(self, float)


@dataclass(frozen=True, kw_only=True)
class Parameter:
    kind: str
    check: Callable[[str, Any], Any]
    form: Form = Form.REAL
    option: str
    help: str
    words: str
    """For the label of an axis. {} stands for the number of the server or the source."""
    among: str | None = None
    """The field of `System` that lists the servers or sources that each have one."""
    changes_states: bool = False
    """Whether points that differ in it need other states, and not just where it is 0 or inf."""
    version: int = 1
    """The first version of the stored formats that knows it. A file that states it is written in that version."""
    is_stated: Callable[[Any], bool] = lambda system: True
    """Whether the description of a `System` states it. What the paper's model lacks is left out at its default."""
    read: Callable[[Any], Any] = lambda number: number
    write: Callable[[Any, Any], Any] = lambda _, number: number
    """For one of those servers or sources: its value or None, and a copy of it with another value."""


def _check_scv(name: str, value: Any) -> float:
    fit_service(value)
    return checks.number(name, value)


def _check_policy(name: str, value: Any) -> str:
    return str(checks.choice(name, value, list(POLICIES)))


def _erlang_order(server: Server) -> int:
    """A phase-type service has the order 0."""
    return server.service.order if isinstance(server.service, Erlang) else 0


def _never(system: object) -> bool:
    """For another spelling of a parameter that is stated."""
    return False


_TABLE = [
    Parameter(
        kind="mu",
        check=checks.rate,
        option="--mu",
        help="The service rate of each server.",
        words="service rate $\\mu_{{{}}}$",
        among="servers",
        read=lambda server: server.rate,
        write=lambda server, rate: replace(server, rate=rate),
    ),
    Parameter(
        kind="loss",
        check=checks.loss,
        option="--loss",
        help="The loss probability of each server. Default: 0.",
        words="loss of server {}",
        among="servers",
        changes_states=True,
        is_stated=lambda system: any(server.loss for server in system.servers),
        read=lambda server: server.loss,
        write=lambda server, loss: replace(server, loss=loss),
    ),
    Parameter(
        kind="order",
        check=checks.count,
        form=Form.WHOLE,
        option="--service-order",
        help="The Erlang order of each service time. Default: 1.",
        words="service order of server {}",
        among="servers",
        changes_states=True,
        is_stated=lambda system: any(server.service.order > 1 for server in system.servers),
        read=_erlang_order,
        write=lambda server, order: replace(server, service=Erlang(order)),
    ),
    Parameter(
        kind="scv",
        check=_check_scv,
        option="--scv",
        help="The squared coefficient of variation of each service time, in place of its order.",
        words="scv of server {}",
        among="servers",
        changes_states=True,
        version=2,
        is_stated=_never,
        read=lambda server: server.service.scv,
        write=lambda server, scv: replace(server, service=fit_service(scv)),
    ),
    Parameter(
        kind="up",
        check=checks.up,
        option="--up",
        help="The mean time between outages of each server, in which its service pauses. Default: inf, none.",
        words="mean up time of server {}",
        among="servers",
        version=3,
        read=lambda server: server.channel and mean_up(server.channel),
    ),
    Parameter(
        kind="down",
        check=checks.down,
        option="--down",
        help="The mean length of an outage of each server. Default: 0.",
        words="mean outage of server {}",
        among="servers",
        version=3,
        read=lambda server: server.channel and mean_down(server.channel),
    ),
    Parameter(
        kind="freeze",
        check=checks.freeze,
        option="--freeze",
        help="The mean freeze after each send. Default: 0, none.",
        words="mean freeze",
    ),
    Parameter(
        kind="freeze_rate",
        check=checks.freeze_rate,
        option="--freeze-rate",
        help="The paper's λ = 1/freeze, in place of --freeze.",
        words="freeze rate $\\lambda$",
        is_stated=_never,
    ),
    Parameter(
        kind="k",
        check=checks.erlang_order,
        form=Form.WHOLE,
        option="--k",
        help="The Erlang order of the freeze. Default: inf, deterministic.",
        words="Erlang order $k$",
    ),
    Parameter(
        kind="preempt",
        check=checks.flag,
        form=Form.FLAG,
        option="--preempt/--no-preempt",
        help="Drop obsolete packets at once. Default: on.",
        words="preemption",
        changes_states=True,
    ),
    Parameter(
        kind="policy",
        check=_check_policy,
        form=Form.WORD,
        option="--policy",
        help=f"One of {', '.join(map(repr, POLICIES))}. It sets preemption, and may turn the freeze off.",
        words="policy",
        changes_states=True,
        version=2,
        is_stated=_never,
    ),
    Parameter(
        kind="dispatch",
        check=asking.check_rule,
        form=Form.WORD,
        option="--dispatch",
        help=f"Where a packet is sent: {', '.join(BUILT_IN)}. Default: {DEFAULT}.",
        words="dispatch rule",
        changes_states=True,
        version=2,
        is_stated=lambda system: system.dispatch != DEFAULT,
    ),
    Parameter(
        kind="arrival",
        check=checks.arrival_rate,
        option="--arrivals",
        help="The Poisson rate of each source. Default: one source, at will.",
        words="arrival rate of source {}",
        among="arrivals",
        version=2,
    ),
    Parameter(
        kind="share",
        check=checks.share,
        option="--shares",
        help="Several sources at will, in these proportions.",
        words="share of source {}",
        among="shares",
        version=2,
    ),
    Parameter(
        kind="buffer",
        check=checks.flag,
        form=Form.FLAG,
        option="--buffer/--no-buffer",
        help="Give arrivals or a timer's packets one waiting place. Default: off.",
        words="buffer",
        changes_states=True,
        version=2,
        is_stated=lambda system: system.arrivals is not None or system.periodic,
    ),
    Parameter(
        kind="periodic",
        check=checks.flag,
        form=Form.FLAG,
        option="--periodic/--no-periodic",
        help="Offer a packet on a timer, whose period is --freeze. Default: off.",
        words="timer",
        changes_states=True,
        version=3,
        is_stated=lambda system: system.periodic,
    ),
]
PARAMETERS = {parameter.kind: parameter for parameter in _TABLE}
