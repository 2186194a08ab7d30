"""`fit_server`: a server for independent draws from latencies, or one with outages for a timed log."""

from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags
from fastaoi.errors import InputError, LimitError
from fastaoi.fitting import DEFAULT_ORDER, quality
from fastaoi.fitting.mixtures import Atoms, Erlangs, fit_latencies, fit_outages
from fastaoi.model import checks
from fastaoi.model.channel import Channel
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang, PhaseType, Service
from fastaoi.traces import measured, probes
from fastaoi.traces.trace import Trace, is_timed, samples_of, without_lost_probes

MAX_ORDER = 1000
_BUDGET = 700
"""Of conditions² × phases^1.5, by default. A pair of links takes time in its square, and is optimised in seconds."""
_DENSE, _SPARSE = 1.5, 5  # median latencies between probes


def fit_server(data: Any, order: int | None = None, loss: float | None = None) -> Server:
    """Fit a server to measured latencies. The same data always give the same server.

    The fit is compared with its data under zero wait and when sending again after a timeout, and warns if it is poor.
    It is not compared under the policy that you then solve: check that with `simulate(system, latencies=...)`.

    Parameters
    ----------
    data
        A `Trace` with times, whose outages and loss are fitted too. Or, to be drawn from independently, at least 20
        samples or a frozen `scipy.stats` distribution. Ages come out in the unit of the data.
    order
        The most phases of service. More follow a narrow distribution better, and are slower to solve. By default 40,
        or with outages 7 to 31.
    loss
        The server's loss probability. It replaces that of a timed log.

    Examples
    --------
    >>> from scipy import stats
    >>> server = fa.fit_server(stats.lognorm(0.5, loc=10, scale=8))
    >>> round(1 / server.rate, 3), server.service.order <= 40
    (19.065, True)
    """
    order = None if order is None else checks.count("order", order, cure=f"The default is {DEFAULT_ORDER}.")
    if order and order > MAX_ORDER:
        raise LimitError(f"order={order:,} is past the limit of {MAX_ORDER:,} phases. The default is {DEFAULT_ORDER}.")
    loss = None if loss is None else checks.loss("loss", loss)
    if is_timed(data):
        return _fit_timed(data, order, loss)
    return _fit_independent(samples_of(data, has_loss=loss is not None), order or DEFAULT_ORDER, loss or 0.0)


def _fit_independent(data: Any, order: int, loss: float) -> Server:
    if measured.is_distribution(data):
        atoms, mean = Atoms.of_distribution(measured.check_distribution(data)), float(data.mean())
        aoi_mean = 1.5 + float(data.var()) / mean**2 / 2
    else:
        samples = measured.check_samples(data, measured.LEAST_TO_FIT)
        measured.caution_before_fit(samples)
        atoms, mean = Atoms.of_samples(samples), float(samples.mean())
        aoi_mean = atoms.aoi_mean() / mean
    fit = fit_latencies(atoms, order)
    if atoms.values[0] == atoms.values[-1]:
        progress.caution(f"The latency is constant, at {mean:g}. The nearest fit of {order} phases is Erlang-{order}.")
    else:
        quality.check_against_draws(fit, atoms, mean, aoi_mean)
    return Server(1 / mean, loss, _as_service(fit))


def _fit_timed(trace: Trace, order: int | None, loss: float | None) -> Server:
    """Probes that were neither held back nor lost give the service time."""
    delivered = measured.check_samples(trace.latencies[~np.isnan(trace.latencies)], measured.LEAST_TO_FIT)
    median, interval = float(np.median(delivered)), probes.interval_of(trace)
    if not median:
        raise InputError("most latencies are 0, so no outage can be told from them. Measure with a finer clock.")
    if loss is not None:
        trace = without_lost_probes(trace)
    elif interval < _DENSE * median and not _are_bursty(np.isnan(trace.latencies)):
        loss = probes.loss_of(trace)  # where probes are about one latency apart, lone losses are no outages
    is_sparse = interval > _SPARSE * median
    channel, outages = _fit_channel(trace if loss is None else without_lost_probes(trace), median, is_sparse)

    conditions = len(channel.speeds) if channel else 1
    usual = Atoms.of_samples(probes.usual_latencies(trace))
    fit = fit_latencies(usual, order or min(int((_BUDGET / conditions**2) ** (2 / 3)), DEFAULT_ORDER))
    # Few phases spread more than real latencies do. A slightly higher rate makes up for that in the mean age.
    server = Server((1 + fit.excess_integral()) / usual.aoi_mean(), loss or 0.0, _as_service(fit), channel)

    if outages < 5:
        progress.caution(
            f"The log has {outages or 'no'} outage{'' if outages == 1 else 's'}, too few to tell how often they come "
            "or how long they last. The far tail may be much worse. Measure for longer."
        )
    if is_sparse:
        progress.caution(
            f"The probes are {interval / median:.3g} median latencies apart, too sparse to tell how long an outage "
            "lasts. The fit keeps the share of probes that were slow or lost, but each could stand for one outage or "
            f"for many short ones. Probe every {_SPARSE * median:.3g} {trace.unit or 'time units'} or more often."
        )
    quality.check_against_replay(trace, server, is_sparse)
    return server


def _fit_channel(trace: Trace, median: float, is_sparse: bool) -> tuple[Channel | None, int]:
    """The channel, and how many outages the log shows."""
    times, interval = probes.timeline(trace), probes.interval_of(trace)
    held, lost = probes.find_outages(trace), probes.lost_spells(trace)
    # Sparse probes see only the end of an outage that fits between two of them: on average, half of it.
    unseen = np.clip(interval - held.lengths, 0, held.lengths) * is_sparse
    spells = probes.merged(np.append(held.starts - unseen, lost.starts), np.append(held.ends, lost.ends))
    starts, lengths = spells.starts, spells.lengths
    if not lengths.size:
        return None, 0
    # They also miss most such outages. Each that was seen counts so often as to fill the time around its probes.
    is_hit = probes.slow_probes(trace) | np.isnan(trace.latencies)
    around = np.bincount(starts.searchsorted(times[is_hit], "right") - 1, np.gradient(times)[is_hit], len(starts))
    counts = np.maximum(around / lengths, 1) if is_sparse else np.ones(len(lengths))
    by_length = lengths.argsort()
    fit = fit_outages(Atoms(lengths[by_length] / median, counts[by_length] * median / (times[-1] + interval)))

    starting, within = fit.phases()
    generator = np.block([[-starting.sum(), starting], [-within.sum(axis=1, keepdims=True), within]]) / median
    # An outage pauses service if it only held probes back. The more it lost, the more service goes on, and fails.
    lossy_share, is_down = min(lost.lengths.sum() / (counts @ lengths), 1), np.arange(len(generator)) > 0
    return Channel(generator, np.where(is_down, lossy_share, 1), is_down * (lossy_share > 0)), len(lengths)


def _as_service(fit: Erlangs) -> Service:
    return Erlang(int(fit.orders[0])) if len(fit.orders) == 1 else PhaseType(*fit.phases())


def _are_bursty(is_lost: Flags) -> bool:
    """Whether lost probes follow each other more often than by chance, by three deviations."""
    by_chance = is_lost.sum() * is_lost.mean()
    return bool((is_lost[1:] & is_lost[:-1]).sum() > by_chance + 3 * np.sqrt(by_chance) + 0.5)
