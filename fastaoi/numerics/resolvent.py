"""Solves with a sub-generator to nearly full precision, and stationary vectors."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu, spsolve_triangular

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper, kernel
from fastaoi.numerics.elimination import Elimination, find_border
from fastaoi.numerics.fixed_lu import FixedLU
from fastaoi.numerics.patterns import Rates, dot, with_diagonal

MAX_BORDER = 5000
_MAX_BORDER_WORK = 1e11
_MAX_SUPERLU_ENTRIES = 20_000_000
_SAFE_STATES = 100_000  # elimination loses at most about one rounding per state on a path
_REFINED = 1e-8  # each refinement squares the error, roughly
_GTH_LEAK, _SUPERLU_LEAK = 1e-150, 1e-11


class Resolvent:
    """The inverse of -S, where S moves at `rates` and each state leaks at its rate in `exits`.

    S is never given by its diagonal: in k/freeze + μ, rounding would swallow the digits of μ.
    """

    def __init__(self, rates: Rates, exits: Floats, groups: Ints | None = None, border: Flags | None = None) -> None:
        """`groups` numbers the states so that nearly all cycles lie within a group, where that is known."""
        self._rates, self._exits = rates, exits
        if groups is not None:
            self.factors: FixedLU | Elimination | SuperLU = FixedLU(rates, exits, groups)
        elif is_thin(rates, border := find_border(rates) if border is None else border):
            self.factors = Elimination(rates, exits, border)
        else:
            self.factors = SuperLU(rates, exits)
        self.needs_refining = exits.shape[1] > _SAFE_STATES or isinstance(self.factors, SuperLU)

    def forward(self, b: Floats) -> Floats:
        """y with y·(-S) = b: the time spent in each state, when b is the initial vector."""
        y = self.factors.forward(b)
        if not self.needs_refining:
            return y
        open_ = np.ones(len(b), bool)
        for _ in range(12):
            residual = b.copy()
            _add_residual(*self._rates[:3], self._exits, y, residual, np.zeros(b.shape))
            correction = self.factors.forward(residual)
            correction[~open_] = 0  # so that a system's result does not depend on its batch
            y += correction
            open_ = ~(dot(correction, correction) <= _REFINED**2 * dot(y, y))
            if not open_.any():
                return y
        raise LimitError("this chain is too stiff for SuperLU to reach full accuracy. Narrow the range of its rates.")


def is_thin(rates: Rates, border: np.ndarray) -> bool:
    """Whether a border is small enough to eliminate densely."""
    size = int(np.count_nonzero(border))
    return size <= MAX_BORDER and size * len(rates.indices) <= _MAX_BORDER_WORK


def stationary(rates: Rates, start: int, groups: Ints | None = None) -> Floats:
    """Stationary vectors, not normalised.

    Give every state a tiny leak, and solve for the time spent in each until then. It is in proportion to the
    stationary vector, even where underflow has cut some states off, and GTH bears a leak too slow to matter.

    Factors that need refining cannot bear one, so there that solve only finds the busiest state. A second solve starts
    in that state and leaks from it alone, which gives the proportions exactly at any leak.
    """
    shape = (len(rates.values), len(rates.indptr) - 1)
    border = find_border(rates)
    is_gth = groups is not None or is_thin(rates, border)
    leak = _GTH_LEAK if is_gth else _SUPERLU_LEAK * rates.values.max(axis=1, keepdims=True)
    source = np.zeros(shape)
    source[:, start : start + 1] = leak
    resolvent = Resolvent(rates, np.full(shape, leak), groups, border)
    rough = resolvent.factors.forward(source)
    if not resolvent.needs_refining:
        return rough
    del resolvent
    source[:] = 0
    busiest = rough.argmax(axis=1)
    source[np.arange(shape[0]), busiest] = rates.values.max(axis=1)
    return Resolvent(rates.with_apart(busiest), source + _GTH_LEAK, groups, border).forward(source)


@helper
def _add_exactly(total: Floats, lost: Floats, i: int, term: float) -> None:
    """Add a term, and keep what rounding takes from it (Knuth's two-sum)."""
    before = total[i]
    total[i] = before + term
    added = total[i] - before
    lost[i] += (before - (total[i] - added)) + (term - added)


@kernel
def _add_residual(
    indptr: Ints, indices: Ints, rates: Floats, exits: Floats, y: Floats, b: Floats, roundings: Floats
) -> None:
    """b += y·S. Each flow is taken from one state and given to another exactly, so that no mass goes astray."""
    for point in range(len(b)):
        total, lost = b[point], roundings[point]
        for i in range(len(total)):
            _add_exactly(total, lost, i, -y[point, i] * exits[point, i])
            for e in range(indptr[i], indptr[i + 1]):
                if indices[e] != i:
                    _add_exactly(total, lost, i, -y[point, i] * rates[point, e])
                    _add_exactly(total, lost, int(indices[e]), y[point, i] * rates[point, e])
        for i in range(len(total)):
            total[i] += lost[i]


class SuperLU:
    """LU factors of any chain, for the same solves as `Elimination`."""

    def __init__(self, rates: Rates, exits: Floats) -> None:
        if len(rates.indices) > _MAX_SUPERLU_ENTRIES:
            raise LimitError(
                f"this cyclic chain has {len(rates.indices):,} non-zeros, past SuperLU's limit here of "
                f"{_MAX_SUPERLU_ENTRIES:,}. Use fewer states, or number them so that fewer edges point back."
            )
        self._factors = [_factorise(rates.matrix(system), leaks) for system, leaks in enumerate(exits)]

    def forward(self, b: Floats) -> Floats:
        y = [
            spsolve_triangular(upper, spsolve_triangular(lower, flow[rows]), lower=False)[columns]
            for flow, (lower, upper, rows, columns) in zip(b, self._factors, strict=True)
        ]
        return np.array(y)


def _factorise(moves: csr_array, exits: Floats) -> tuple[csr_array, csr_array, Ints, Ints]:
    """Factors of -Sᵀ as plain arrays, since SciPy's object cannot be pickled, and leaks if another thread frees it."""
    try:
        # The matrix is diagonally dominant, so it needs no pivoting, which would only add fill.
        lu = splu(-with_diagonal(moves, exits).T, permc_spec="COLAMD", diag_pivot_thresh=0)
    except (RuntimeError, MemoryError) as error:
        raise LimitError(f"SuperLU failed on this chain ({error}). Make it smaller or less stiff.") from None
    return lu.L, lu.U, np.argsort(lu.perm_r), lu.perm_c.copy()
