"""One system's embedded chain as a network of densities in time, for the renewal equation.

There is a density for the sojourns that begin in each node, and one for each of three outputs: the pdf of AoI, the
pdf of peak AoI, and the probability that the chain is still running. Time is in mean freezes, if there is a freeze.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array

from fastaoi.arrays import Floats
from fastaoi.engines import poisson
from fastaoi.engines.embedding import embedding
from fastaoi.engines.reduced import clock
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.reduced.panels import NODES, Mesh, Piecewise
from fastaoi.engines.reduced.sojourn import sojourns
from fastaoi.errors import LimitError
from fastaoi.linalg.products import row_numbers
from fastaoi.solution.protocols import NEGLIGIBLE

OUTPUTS = 3
MAX_K = 1e8
"""Past it, the rounding of a time blurs the freeze's narrow density."""

_MAX_KERNELS = 60_000
_MAX_TERMS = 1e8
_LARGE_STEP = 1e4


class Network:
    """Edge e feeds density `targets[e]` from node `sources[e]`, through a kernel in the time s since the sojourn began:

    - from an unfrozen node, `weights[e]`·exp(-`leaving`·s);
    - from a frozen node, with k = inf, to another node, a delay of 1 with probability `weights[e]`;
    - otherwise a function that `tabulate` gives: exp(As), times the freeze's density for an edge to a node, and its
      survival function for an edge to an output.
    """

    def __init__(self, moments: ReducedMoments) -> None:
        batch, self._moments = moments.batch, moments
        self._graph = graph = batch.skeleton.absorbing
        self._pattern = pattern = embedding(graph)
        self.k = float(batch.k[0])
        self.unit = float(batch.freeze[0]) or 1.0
        nodes = np.flatnonzero(pattern.nodes)
        number = np.cumsum(pattern.nodes) - 1
        self.frozen, self.size = graph.frozen[nodes], len(nodes)
        self._starts = nodes[self.frozen]

        # The initial vector is scaled by the chance of success, so that both pdfs integrate to 1.
        on_curve, success = moments.totals[0]
        self.initial = moments.traffic.initial[0, nodes] / success
        self.sends_per_update = float(1 / success)
        self._rewards = np.vstack(
            (
                batch.skeleton.aoi_states * (self.unit * success / on_curve),
                moments.success_rates * self.unit,
                np.ones(len(graph.frozen)),
            )
        )
        self._moving = np.where(graph.thaws, 0, moments.rates[0])
        self._leaving = np.bincount(row_numbers(graph.indptr), self._moving, len(graph.frozen)) + moments.exits[0]
        self.leaving = self._leaving[nodes] * self.unit
        self.rate = float(self._leaving.max() * self.unit)

        rows = row_numbers(pattern.indptr)
        self._flows = np.flatnonzero(graph.frozen[rows])
        self.sources = np.concatenate((number[rows], np.tile(np.arange(self.size), OUTPUTS)))
        self.targets = np.concatenate((number[pattern.indices], self.size + np.arange(OUTPUTS).repeat(self.size)))
        flows = moments.embedded[0] * np.where(graph.frozen[rows], 1, self._leaving[rows] * self.unit)
        self.weights = np.concatenate((flows, self._rewards[:, nodes].ravel()))
        self.delayed = self.frozen[self.sources] & (self.targets < self.size) & (self.k == math.inf)
        self.tabulated = self.frozen[self.sources] & ~self.delayed

    def tabulate(self) -> Piecewise:
        """The kernels of the edges marked `tabulated`, in their order."""
        kernels = int(self.tabulated.sum())
        if MAX_K < self.k < math.inf:
            raise LimitError(
                f"k={self.k:.12g} is past the limit of {MAX_K:g} for distributions. Its moments still work. "
                "Use k=inf for a deterministic freeze."
            )
        if kernels > _MAX_KERNELS:
            raise LimitError(
                f"this system's distributions need {kernels:,} kernels, past the reduced engine's limit of "
                f"{_MAX_KERNELS:,}. Its moments still work. Use fewer service phases, engine='sparse', or simulate."
            )
        table, mesh = Piecewise(kernels), Mesh(kernels, self.rate, 1.0)
        sample = self._sampler()
        while kernels and self._outlasts(mesh.start):
            if panel := mesh.offer(sample(mesh.start + mesh.width * NODES)):
                table.append(*panel)
        return table

    def _outlasts(self, s: float) -> bool:
        return s < 1 or (self.k < math.inf and float(clock.survival(self.k, np.array(s))) > NEGLIGIBLE / 100)

    def _sampler(self) -> Callable[[Floats], Floats]:
        terms = poisson.last_term(self.rate) * OUTPUTS * len(self._starts)
        if self.k < math.inf or self._pattern.step_cost < _LARGE_STEP or terms > _MAX_TERMS:
            return self._sample
        # A large skeleton needs only three columns of exp(As), which uniformization gives for all s at once.
        moves = csr_array((self._moving, self._graph.targets, self._graph.indptr), shape=(len(self._leaving),) * 2)
        steps = (moves - diags_array(self._leaving - self.rate / self.unit)) * (self.unit / self.rate)
        columns, sequence = self._rewards.T, []
        for _ in range(int(poisson.last_term(self.rate))):
            sequence.append(columns[self._starts].T.ravel())
            columns = steps @ columns
        stacked = np.column_stack(sequence)
        return lambda s: poisson.mixture(stacked, self.rate * s)

    def _sample(self, s: Floats) -> Floats:
        """exp(As) is the end matrix of a deterministic freeze of length s."""
        pattern = self._pattern
        rates, exits = (values.repeat(len(s), axis=0) for values in (self._moments.rates, self._moments.exits))
        (exponential,), _ = sojourns(self._graph, pattern, rates, exits, s * self.unit, np.full(len(s), np.inf), 0)
        outputs = np.vstack([pattern.over_sojourn(exponential, row[None]).T[self._starts] for row in self._rewards])
        if self.k == math.inf:
            return outputs
        flows = pattern.embed(exponential, rates).T[self._flows]
        return np.vstack((flows * clock.density(self.k, s), outputs * clock.survival(self.k, s)))
