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

_MOST_PAIRS = 2_000_000  # of linked states. For complex s, each takes 512 bytes
_MOST_GROWTH = 250  # of -s·freeze. Past it, flows that the engine drops as negligible would count
_MOST_EVENTS = 300_000  # in a freeze, for a negative s. Each can add a rounding


def transform(solved: Solved, law: int, systems: Ints, s: np.ndarray, cutoff: Floats | None = None) -> np.ndarray:
    """The transform of some systems of a batch, each at its own s. It is inf where it diverges.

    A real `s` has one value for each system. A complex one has a row of them with one real part, in whole vectors of
    lanes, and needs a freeze that fits one series. `cutoff` is for `bound`.
    """
    batch, traffic = solved.part(systems)
    chain, totals = embedded_chain(batch.skeleton, False), solved.moments.totals[systems, law]
    if np.iscomplexobj(s):
        problems = problems_of(batch, traffic, s[:, 0].real.copy())
        return chain.solve_at_frequencies(problems, s.imag.copy(), law) * (1 / totals)[:, None]
    found = chain.solve(problems_of(batch, traffic, s, cutoff), 0)
    sums = found.sums[:, 0, law]
    with np.errstate(over="ignore"):
        return np.where((found.diverges > 0) | ~np.isfinite(sums), np.inf, sums / totals)


def bound(solved: Solved, law: int, systems: Ints, a: Floats, cutoff: Floats | None = None) -> Floats:
    """A bound on the transform's modulus at -a + iω, for every ω past the `cutoff`. It is inf if it would be slow."""
    values = np.full(len(systems), np.inf)
    if (rows := np.flatnonzero(_series_length(solved, systems, -a, 0 if cutoff is None else cutoff) < np.inf)).size:
        values[rows] = transform(solved, law, systems[rows], -a[rows], None if cutoff is None else cutoff[rows])
    return values


def values_worth_the_march(solved: Solved, systems: Ints, s: Floats) -> Floats:
    """How many complex values, with the real part s, take about as long as a march. Its work grows with the nodes."""
    embedded = embedded_chain(solved.batch.skeleton, False).embedded
    work = embedded.through_sojourn.terms.shape[1] * _series_length(solved, systems, s) + 2 * embedded.embed.size
    march = embedded.pattern.nodes.sum() * np.where(solved.batch.k[systems] < np.inf, 6e5, 2.5e4)
    return march / work * (len(embedded.pattern.reach) <= _MOST_PAIRS)


def _series_length(solved: Solved, systems: Ints, s: Floats, more_rate: Floats | float = 0) -> Floats:
    """Of the series that crosses a freeze. It is inf where one series will not do."""
    batch, chain = solved.part(systems)[0], embedded_chain(solved.batch.skeleton, False)
    length = sojourn.series_length(chain.most_events(batch.causes, batch.freeze, batch.k, s, more_rate), batch.k, 0)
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
        events = embedded_chain(batch.skeleton, False).most_events(batch.causes, batch.freeze, batch.k, s)
    if (most := events.max(where=a > 0, initial=0)) > _MOST_EVENTS:
        raise LimitError(f"a freeze spans {most:.3g} of the fastest services, too many for mgf. Use k <= 1000.")
    values = transform(solved, law, systems, s)
    if np.isfinite(values[growth > _MOST_GROWTH]).any():
        raise LimitError(
            f"a × freeze is {growth.max():.4g}, past the limit of {_MOST_GROWTH} for mgf. Use a smaller a."
        )
    return values
