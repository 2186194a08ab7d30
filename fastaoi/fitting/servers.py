"""`fit_server`."""

from typing import Any

from fastaoi.errors import LimitError
from fastaoi.fitting import DEFAULT_ORDER
from fastaoi.fitting.independent import fit_independent
from fastaoi.fitting.timed import fit_timed
from fastaoi.model import checks
from fastaoi.model.server import Server
from fastaoi.traces.trace import is_timed, samples_of

MAX_ORDER = 1000


def fit_server(data: Any, order: int | None = None, loss: float | None = None) -> Server:
    """Fit a server to measured latencies. The same data always give the same server.

    Parameters
    ----------
    data
        A `Trace` with times, whose outages and loss are fitted too. Or, to be drawn from independently, at least 20
        samples or a frozen `scipy.stats` law. Ages come out in the unit of the data.
    order
        The most phases of service. More follow a narrow law better, and are slower to solve. By default 40, or with
        outages 7 to 31.
    loss
        The server's loss probability. It replaces a timed log's own.

    Examples
    --------
    >>> from scipy import stats
    >>> server = fa.fit_server(stats.lognorm(0.5, loc=10, scale=8))
    >>> round(1 / server.rate, 3), server.service.order <= 40
    (19.065, True)
    """
    if order is not None:
        order = checks.count("order", order, cure=f"The default is {DEFAULT_ORDER}.")
        if order > MAX_ORDER:
            raise LimitError(
                f"order={order:,} is past the limit of {MAX_ORDER:,} phases. The default is {DEFAULT_ORDER}."
            )
    loss = None if loss is None else checks.loss("loss", loss)
    if is_timed(data):
        return fit_timed(data, order, loss)
    return fit_independent(samples_of(data, has_loss=loss is not None), order or DEFAULT_ORDER, loss or 0.0)
