"""One server."""

from dataclasses import dataclass

from fastaoi.errors import InputTypeError
from fastaoi.model import checks
from fastaoi.model.service import EXPONENTIAL, Service


@dataclass(frozen=True)
class Server:
    """A path to the monitor.

    Parameters
    ----------
    rate
        One over the mean service time.
    loss
        The probability that a packet is lost, which shows when its service ends.
    service
        The shape of the service time: an `Erlang` or a `PhaseType`.

    Examples
    --------
    >>> fa.solve(fa.System([fa.Server(1.0, loss=0.5)])).aoi.mean()
    3.0
    """

    rate: float
    loss: float = 0.0
    service: Service = EXPONENTIAL

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.rate("rate", self.rate))
        object.__setattr__(self, "loss", checks.loss("loss", self.loss))
        if not isinstance(self.service, Service):
            raise InputTypeError(
                f"service must be Erlang(order) or PhaseType(initial, generator), got {self.service!r}."
            )
