"""Distributions by SciPy's `expm_multiply`, as a second method beside uniformization."""

import numpy as np
from scipy.sparse.linalg import expm_multiply

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.engines.protocols import NEGLIGIBLE, Curves, Lock, Random
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.transient import MAX_STEPS, MAX_WORK, Transient
from fastaoi.engines.sparse.uniformization import check_steps
from fastaoi.numerics.products import dot

_STRIDE = 30  # jumps in one call. The norm then stays under 63, where SciPy would start to draw global random numbers
_COST = 30  # of one jump, in steps of uniformization
_OVERHEAD = 1000  # of a step that is taken from Python, in entries
_SMALL_CDF = 1e-5
_CHECKPOINTS = 24


class Exponential(Curves):
    """Steps from age to age in sorted order: SciPy's own grids can be wrong unless they start at 0 and ascend.

    1 - sf has few digits where the cdf is tiny, so those early ages, and random draws, come from uniformization.
    """

    def __init__(self, solved: Solved) -> None:
        self._chain = chain = Transient(solved)
        self.moments, self._lock, chain.cure = solved.moments, Lock(), "Use the default transient method."
        self._transposed = chain.generator.T.tocsr()
        self._checkpoints = {0.0: chain.initial}
        self._known: dict[float, Floats] = {}

    def evaluate(self, law: int, x: Floats) -> Floats:
        live = self._chain.within_horizon(x)
        values = np.tile([[0.0], [1.0], [0.0]], len(x))
        ages = x[live].tolist()
        with self._lock:
            self._visit(sorted(set(ages) - self._known.keys()))
            pdf, sf = np.array([self._known[age][:, law] for age in ages]).reshape(-1, 2).T
        values[:, live] = np.maximum(pdf, 0), np.clip(1 - sf, 0, 1), np.clip(sf, 0, 1)
        if (early := values[1] < _SMALL_CDF).any():
            values[:, early] = self._chain.evaluate(law, x[early])
        return values

    def sample(self, law: int, size: int, random: Random) -> Floats:
        return self._chain.sample(law, size, random)

    def _visit(self, ages: list[float]) -> None:
        if not ages:
            return
        chain = self._chain
        check_steps(chain.rate * ages[-1], min(MAX_STEPS, MAX_WORK / (_COST * (chain.entries + _OVERHEAD))), chain.cure)
        now, mass = 0.0, chain.initial
        with progress.bar("expm_multiply", len(ages), " ages") as advance:
            for age in ages:
                if (saved := max(time for time in self._checkpoints if time <= age)) > now:
                    now, mass = saved, self._checkpoints[saved]
                while now < age and dot(chain.tails, mass[None]).max() > NEGLIGIBLE:
                    until = min(age, now + _STRIDE / chain.rate)
                    # The columns of Sᵀ are rows of S, so the 1-norm is at most twice the number of jumps.
                    now, mass = until, expm_multiply(self._transposed * (until - now), mass)
                    self._save(now, mass)
                values = np.array([dot(rows, mass[None]) for rows in (chain.rewards, chain.tails)])
                self._known[age] = values if now == age else np.zeros_like(values)  # the mass ended sooner
                advance(1)

    def _save(self, now: float, mass: Floats) -> None:
        """Keep a few states, spread evenly in time, from which later calls can start."""
        self._checkpoints[now] = mass
        if len(self._checkpoints) > _CHECKPOINTS:
            times = np.array(sorted(self._checkpoints))
            del self._checkpoints[times[1 + np.argmin(times[2:] - times[:-2])]]
