"""A server with outages, for a timed log. Probes that were neither held back nor lost give the service time."""

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats
from fastaoi.errors import InputError
from fastaoi.fitting import outages, quality
from fastaoi.fitting.atoms import Atoms
from fastaoi.fitting.independent import fit_mixture
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang, Service
from fastaoi.traces import measured
from fastaoi.traces.probes import find_outages, interval_of, loss_of, lost_spells, timeline, usual_latencies
from fastaoi.traces.trace import Trace, without_lost_probes

_BUDGET = 700
"""Of conditions² × phases^1.5, by default. A pair of links takes time in its square, and is optimised in seconds."""
_MOST_PHASES = 40  # as for samples without times
_FEW_OUTAGES = 5
_SPARSE = 5  # median latencies between probes
_DENSE = 1.5  # likewise


def fit_timed(trace: Trace, order: int | None, loss: float | None) -> Server:
    delivered = trace.latencies[~np.isnan(trace.latencies)]
    measured.check_samples(delivered, measured.LEAST_TO_FIT)
    median, interval = float(np.median(delivered)), interval_of(trace)
    if not median:
        raise InputError("most latencies are 0, so no outage can be told from them. Measure with a finer clock.")
    if loss is not None:
        trace = without_lost_probes(trace)
    # Where probes are about one latency apart, lone losses become the server's loss.
    if loss is None and interval < _DENSE * median and not _are_bursty(np.isnan(trace.latencies)):
        loss = loss_of(trace)
    left = trace if loss is None else without_lost_probes(trace)

    lost = lost_spells(left)
    lengths, channel = outages.merged(find_outages(left), lost).lengths, None
    if lengths.size:
        mixture = outages.fit_lengths(lengths / median, (timeline(trace)[-1] + interval) / median)
        channel = outages.as_channel(mixture, median, min(lost.lengths.sum() / lengths.sum(), 1))
    conditions = len(channel.speeds) if channel else 1
    rate, service = _fit_service(
        usual_latencies(trace), order or min(int((_BUDGET / conditions**2) ** (2 / 3)), _MOST_PHASES)
    )
    server = Server(rate, loss or 0.0, service, channel)
    _caution(len(lengths), interval / median)
    quality.caution_if_poor(trace, server)
    return server


def _fit_service(latencies: Floats, order: int) -> tuple[float, Service]:
    """Few phases spread more than real latencies do. A slightly higher rate makes up for that in the mean age."""
    atoms = Atoms.of_samples(latencies)
    if len(atoms.values) == 1:
        return (1.5 + 0.5 / order) / atoms.aoi_mean(), Erlang(order)
    fit = fit_mixture(atoms.binned(), order)
    return fit.aoi_mean() / atoms.aoi_mean(), fit.as_service()


def _are_bursty(is_lost: Flags) -> bool:
    """Whether lost probes follow each other more often than by chance, by three deviations."""
    by_chance = is_lost.sum() * is_lost.mean()
    return bool((is_lost[1:] & is_lost[:-1]).sum() > by_chance + 3 * np.sqrt(by_chance) + 0.5)


def _caution(outages_seen: int, sparseness: float) -> None:
    if outages_seen < _FEW_OUTAGES:
        progress.caution(
            f"The log has {outages_seen or 'no'} outage{'' if outages_seen == 1 else 's'}, too few to tell how often "
            "they come or how long they last. The far tail may be much worse. Measure for longer."
        )
    if sparseness > _SPARSE:
        progress.caution(
            f"The probes are {sparseness:.3g} median latencies apart, too sparse to tell how long an outage lasts. "
            "Short ones are missed, and each that is seen counts for a whole interval. Probe more often."
        )
