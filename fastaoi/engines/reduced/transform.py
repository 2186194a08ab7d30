"""The Laplace transform E[exp(-sX)], from the embedded chain. Its cost does not depend on k.

At complex s, `inversion` turns it into tails. At real s it is the mgf of -s, and bounds those tails.
"""

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.reduced import sojourn
from fastaoi.engines.reduced.embedded_chain import embedded_chain
from fastaoi.engines.reduced.moments import problems_of
from fastaoi.engines.solved import Solved
from fastaoi.errors import LimitError
from fastaoi.states.batch import Batch

_MOST_POWERS = 2e6  # entries of Pⁿ. For complex s, each takes 128 bytes
_MOST_GROWTH = 250  # of -s·freeze. Past it, flows that the engine drops as negligible would count
_MOST_EVENTS = 300_000  # in a freeze, for a negative s. Each can add a rounding


def transform(
    solved: Solved, law: int, systems: Ints, s: Floats, frequencies: Floats | None = None, cutoff: Floats | None = None
) -> Floats:
    """The transform of some systems of a batch, each at its own real s. It is inf where it diverges.

    With a row of `frequencies` for each system, it is taken at each s + i·frequency, and comes as the real parts and
    the imaginary ones. Each freeze must then fit one series. `cutoff` is for `bound`.
    """
    chain, totals = embedded_chain(solved.batch.skeleton, False), solved.moments.totals[systems, law]
    problems = problems_of(*solved.part(systems), s, cutoff)
    if frequencies is not None:
        return chain.solve_at_frequencies(problems, frequencies, law) * (1 / totals)[:, None]
    sums, diverges, _, _ = chain.solve(problems, 0)
    with np.errstate(over="ignore"):
        return np.where((diverges > 0) | ~np.isfinite(sums[:, 0, law]), np.inf, sums[:, 0, law] / totals)


def bound(solved: Solved, law: int, systems: Ints, a: Floats, cutoff: Floats) -> Floats:
    """A bound on the transform's modulus at -a + iω, for every ω past the `cutoff`. It is inf if it would be slow."""
    values = np.full(len(systems), np.inf)
    if (rows := np.flatnonzero(_series_length(solved, systems, -a, cutoff) < np.inf)).size:
        values[rows] = transform(solved, law, systems[rows], -a[rows], cutoff=cutoff[rows])
    return values


def values_worth_the_march(solved: Solved, systems: Ints, s: Floats) -> Floats:
    """How many complex values, with the real part s, take about as long as a march, whose work grows with the nodes.

    A deterministic timer gets none: its tail has kinks for ever, and they are the march's own panels.
    """
    embedded = embedded_chain(solved.batch.skeleton, False).embedded
    powers = embedded.through_sojourn.terms.shape[1] * _series_length(solved, systems, np.minimum(s, 0))
    # A march's cost for each node, in the time of one power at one s: fitted to timings, at a finite k and at k = inf.
    per_node = np.where(solved.batch.k[systems] < np.inf, 7e5, 0 if embedded.pattern.frozen.all() else 2.2e4)
    march = per_node * (embedded.pattern.nodes.sum() + 4)
    return np.where(powers <= _MOST_POWERS, march / (powers + 20 * embedded.embed.size), 0)


def _series_length(solved: Solved, systems: Ints, s: Floats, more_rate: Floats | float = 0) -> Floats:
    """Of the series that crosses a freeze. It is inf where one series will not do."""
    batch, chain = solved.part(systems)[0], embedded_chain(solved.batch.skeleton, False)
    length = sojourn.series_length(chain.most_events(batch.base_rates, batch.freeze, batch.k, s, more_rate), batch.k, 0)
    fits = takes_mgf(batch, -s) & (-s * batch.freeze < _MOST_GROWTH)
    return np.where(fits & (length <= 0.99 * sojourn.longest_series(chain.embedded)), length, np.inf)


def takes_mgf(batch: Batch, a: Floats) -> Flags:
    """The series for a freeze cannot take an `a` near the rate k/freeze of a phase."""
    return np.maximum(a, 0) * batch.freeze < 0.9 * batch.k


def mgf(solved: Solved, law: int, systems: Ints, a: Floats) -> Floats:
    """E[exp(aX)]. `a` is by system of the batch."""
    batch, a = solved.part(systems)[0], a[systems]
    with np.errstate(all="ignore"):
        # What is infinite at a smaller a is infinite at this one too.
        growth = a * batch.freeze
        s = -np.where(growth > _MOST_GROWTH, 0.99 * _MOST_GROWTH / batch.freeze, a)
        events = embedded_chain(batch.skeleton, False).most_events(batch.base_rates, batch.freeze, batch.k, s)
    if (most := events.max(where=a > 0, initial=0)) > _MOST_EVENTS:
        raise LimitError(f"a freeze spans {most:.3g} of the fastest services, too many for mgf. Use k <= 1000.")
    values = transform(solved, law, systems, s)
    if np.isfinite(values[growth > _MOST_GROWTH]).any():
        raise LimitError(f"a × freeze is {growth.max():.4g}, past the limit of {_MOST_GROWTH}. Use a smaller a.")
    return values
