"""The distributions of one CSR chain, by carrying its mass forward: in steps of uniformization, or by SciPy."""

from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import expm_multiply

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import AOI, NEGLIGIBLE, PEAK
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.uniformization import USE_REDUCED, Uniformized, check_steps
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.jit.lanes import WIDTH, full, load, store, total, where_negative
from fastaoi.jit.stopping import interruptibly
from fastaoi.numerics.patterns import FLUSH, Rates, dot, row_numbers
from fastaoi.numerics.quantiles import CDF

MAX_STEPS = 5e6
"""Each step can lose one rounding of mass, so more could break the accuracy contract."""
MAX_WORK = 1e12
"""Steps times non-zeros: some minutes."""

CDF_AGREEMENT = 1e-9
"""The contract itself. A closer check would fail, since MAX_STEPS roundings can add up to half of it."""

MAX_SQUARED = 1200
"""States for `squaring`, which keeps some 60 matrices: 700 MB at this size."""

_SHRINK_CHAIN = f"Lower its fastest rates, or bring it down to {MAX_SQUARED} states, at which any rates work."
_SLICE = 5e7  # multiply-adds between checks for the end of the mass
_LEAST_SLICE = 500  # steps, which hide the cost of the solve after them

_STRIDE = 30  # jumps in one call. The norm then stays under 63, where SciPy would start to draw global random numbers
_COST = 30  # of one jump, in steps of uniformization
_OVERHEAD = 1000  # of a step that is taken from Python, in entries


class Stepper:
    """Takes steps v ← v·P with P = I + S/rate, and records v·rewards before each.

    In a lifted chain, neighbouring columns of P are the same few numbers, shifted by one. Such a block is a sum of
    shifted vectors, which vectorises. Blocks are found in the matrix itself, so a user's chain gains from them too.
    """

    def __init__(self, generator: Rates, rate: float, rewards: Floats) -> None:
        """Every row of the generator must store its diagonal."""
        size, rows, columns = len(generator.indptr) - 1, row_numbers(generator.indptr), generator.indices
        steps, by_column = (generator.values[0] + rate * (rows == columns)) / rate, np.argsort(columns, kind="stable")
        indptr = np.append(0, np.bincount(columns, minlength=size).cumsum())
        self._columns = (indptr.astype(np.uint32), rows[by_column].astype(np.uint32), steps[by_column], rewards)
        self._rewards, self._blocks = rewards, _find_blocks(indptr, rows[by_column], steps[by_column], rewards)
        # The lowest state that can be reached from each state or any later one.
        self._lowest = np.minimum.accumulate(columns[generator.indptr[-2::-1]])[::-1]

    def advance(self, mass: Floats, steps: int) -> tuple[Floats, Floats]:
        """The mass after so many steps, and the two rewards at each step."""
        first = int(np.argmax(mass > 0))
        while self._lowest[first] < first:
            first = self._lowest[first]
        blocks = self._blocks[self._blocks.searchsorted(first, "right") - 1 :]
        buffers, earned = np.empty((2, len(mass))), np.zeros((2, steps + 1))
        earned[:, 0] = dot(self._rewards, mass[None])
        is_brief = steps * len(self._columns[1]) < 2 * _SLICE
        interruptibly(partial(_advance, *self._columns, blocks, mass, buffers, earned), is_brief=is_brief)
        return buffers[steps % 2], earned[:, :-1]


def _find_blocks(indptr: Ints, indices: Ints, values: Floats, rewards: Floats) -> Ints:
    """The columns that are not the one before shifted by one, and then the number of columns."""
    widths, columns = np.diff(indptr), row_numbers(indptr)
    starts = np.concatenate(([True], np.diff(np.vstack((widths, rewards))).any(axis=0), [True]))
    before = np.arange(len(values)) - widths[columns]
    starts[columns[(indices != indices[before] + 1) | (values != values[before])]] = True
    return np.flatnonzero(starts).astype(np.uint32)


@kernel
def _advance(
    indptr: Ints,
    indices: Ints,
    values: Floats,
    rewards: Floats,
    blocks: Ints,
    first: Floats,
    buffers: Floats,
    earned: Floats,
    stop: Flags,
) -> None:
    for state in range(len(first)):
        buffers[0, state], buffers[1, state] = first[state], 0.0
    for step in range(earned.shape[1] - 1):
        if stop[0]:
            return
        old, new = buffers[step % 2], buffers[1 - step % 2]
        aoi = peak = 0.0
        for block in range(len(blocks) - 1):
            start, end = blocks[block], blocks[block + 1]
            mass = _step_block(indptr, indices, values, start, end, old, new)
            aoi += mass * rewards[0, start]
            peak += mass * rewards[1, start]
        earned[0, step + 1], earned[1, step + 1] = aoi, peak


@helper(inline=True)
def _step_block(indptr: Ints, indices: Ints, values: Floats, start: int, stop: int, old: Floats, new: Floats) -> float:
    """Fill in the columns of a block, a vector at a time and then one by one. Returns their sum."""
    in_lanes, mass = (stop - start) // WIDTH * WIDTH, 0.0
    if in_lanes:
        sums = full(0.0)
        for shift in range(0, in_lanes, WIDTH):
            inflow = full(0.0)
            for e in range(indptr[start], indptr[start + 1]):
                inflow += values[e] * load(old, indices[e] + shift)
            inflow = where_negative(inflow - FLUSH, full(0.0), inflow)
            store(new, start + shift, inflow)
            sums += inflow
        mass = total(sums)
    for j in range(start + in_lanes, stop):
        value = 0.0
        for e in range(indptr[j], indptr[j + 1]):
            value += values[e] * old[indices[e]]
        new[j] = value if value > FLUSH else 0.0
        mass += value
    return mass


class Transient(Uniformized):
    """pdf = β·exp(Sx)·rewards, and sf = β·exp(Sx)·(-S)⁻¹·rewards, with a row for AoI and one for its peak."""

    laws_together = ((AOI, PEAK),) * 2

    def __init__(self, solved: Solved) -> None:
        self._chain = moments = solved.chain()
        chains, self.generator = moments.chains, moments.chains.generator
        self.entries = len(self.generator.indices)
        rate = float(-chains.generator.values.min())  # only the diagonal is negative
        cure = USE_REDUCED if solved.has_skeleton else _SHRINK_CHAIN
        super().__init__(moments, rate, min(MAX_STEPS, MAX_WORK / self.entries), cure)
        self.initial, self.exits = chains.initial[0], chains.success[0] + chains.failure[0]
        self.rewards = np.vstack((chains.aoi_states, chains.success)) / moments.totals.T

    def still_to_earn(self, mass: Floats) -> Floats:
        """Each distribution's sf, at a time when the chain holds this `mass`."""
        return dot(self.rewards, self._chain.resolvent.forward(mass[None]))

    def check_total(self, totals: Floats) -> None:
        if not np.abs(totals - 1).max() <= CDF_AGREEMENT:
            raise LimitError(
                f"this chain's distribution does not match its exact moments to {CDF_AGREEMENT:g}, so it is withheld. "
                "The moments still work. Narrow the range of its rates."
            )

    def _start(self, law: int) -> Floats:
        return self.initial

    def _next_slice(self, state: Floats, done: int) -> tuple[Floats, Floats, Floats]:
        mass, density = self._stepper.advance(state, int(min(_SLICE / self.entries + _LEAST_SLICE, done / 4 + 256)))
        return mass, density / self.rate, self.still_to_earn(mass)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.generator, self.rate, self.rewards)


class Exponential(Transient):
    """`expm_multiply`, from age to age in sorted order: SciPy's grids can be wrong unless they start at 0 and ascend.

    1 - sf has few digits where the cdf is tiny, so those early ages, and random draws, come from uniformization.
    """

    def __init__(self, solved: Solved) -> None:
        super().__init__(solved)
        self.cure = "Use the default transient method."
        self._transposed = self.generator.matrix().T.tocsr()
        self._checkpoints = {0.0: self.initial}
        self._known: dict[float, Floats] = {}

    def evaluate(self, law: int, x: Floats) -> Floats:
        live = self.within_horizon(x)
        values = np.tile([[0.0], [1.0], [0.0]], len(x))
        ages = x[live].tolist()
        with self._lock:
            if unknown := sorted(set(ages) - self._known.keys()):
                self._visit(unknown)
            pdf, sf = np.array([self._known[age][:, law] for age in ages]).reshape(-1, 2).T
        values[:, live] = np.maximum(pdf, 0), np.clip(1 - sf, 0, 1), np.clip(sf, 0, 1)
        if (early := values[CDF] < 1e-5).any():
            values[:, early] = super().evaluate(law, x[early])
        return values

    def _visit(self, ages: list[float]) -> None:
        check_steps(self.rate * ages[-1], min(MAX_STEPS, MAX_WORK / (_COST * (self.entries + _OVERHEAD))), self.cure)
        now, mass = 0.0, self.initial
        with progress.bar("expm_multiply", len(ages), " ages") as advance:
            for age in ages:
                if (saved := max(time for time in self._checkpoints if time <= age)) > now:
                    now, mass = saved, self._checkpoints[saved]
                while now < age and self.still_to_earn(mass).max() > NEGLIGIBLE:
                    until = min(age, now + _STRIDE / self.rate)
                    # The columns of Sᵀ are rows of S, so the 1-norm is at most twice the number of jumps.
                    now, mass = until, expm_multiply(self._transposed * (until - now), mass)
                    self._save(now, mass)
                values = np.array([dot(self.rewards, mass[None]), self.still_to_earn(mass)])
                self._known[age] = values if now == age else np.zeros_like(values)  # the mass ended sooner
                advance(1)

    def _save(self, now: float, mass: Floats) -> None:
        """Keep a few states, spread evenly in time, from which later calls can start."""
        self._checkpoints[now] = mass
        if len(self._checkpoints) > 24:
            times = np.array(sorted(self._checkpoints))
            del self._checkpoints[times[1 + np.argmin(times[2:] - times[:-2])]]
