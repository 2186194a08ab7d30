"""One server."""

from dataclasses import dataclass

from fastaoi.errors import InputTypeError
from fastaoi.model import checks
from fastaoi.model.channel import Channel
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
    channel
        A `Channel`, such as `outages`, whose conditions pause, slow or spoil the service.

    Examples
    --------
    >>> fa.solve(fa.System([fa.Server(1.0, loss=0.5)])).aoi.mean()
    3.0
    """

    rate: float
    loss: float = 0.0
    service: Service = EXPONENTIAL
    channel: Channel | None = None

    def __post_init__(self) -> None:
        vars(self).update(rate=checks.rate("rate", self.rate), loss=checks.loss("loss", self.loss))  # it is frozen
        if not isinstance(self.service, Service):
            raise InputTypeError(
                f"service must be Erlang(order) or PhaseType(initial, generator), got {self.service!r}."
            )
        if not isinstance(self.channel, Channel | None):
            raise InputTypeError(f"channel must be outages(up, down) or Channel(generator), got {self.channel!r:.200}.")

    def __repr__(self) -> str:
        channel = f", channel={self.channel!r}" if self.channel else ""
        return f"Server(rate={self.rate!r}, loss={self.loss!r}, service={self.service!r}{channel})"
