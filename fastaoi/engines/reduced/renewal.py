"""Solves the Markov renewal equation y = (β·δ + y) * K forward in time, panel by panel.

y holds the network's densities, and K its kernels. On each panel, y at the nodes is what the past contributes, plus
what the panel contributes to itself. The second part is passed from node to node until none is left. With k = inf,
back-to-back freezes also start at exact multiples of the freeze: these atoms are kept apart from the densities.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.sparse import csr_array

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.engines.reduced.convolution import Terms, convolve, decay_responses, responses
from fastaoi.engines.reduced.network import OUTPUTS, Network
from fastaoi.engines.reduced.panels import NODES, POINTS, TO_SERIES, Mesh, Piecewise
from fastaoi.errors import LimitError
from fastaoi.jit import vector_kernel
from fastaoi.solution.protocols import NEGLIGIBLE

_MAX_SWEEPS = 3000
_MAX_WORK = 1e11  # multiply-adds: about a minute
_MAX_BYTES = 1e9
_PANEL_OVERHEAD = 1e6


def densities(network: Network) -> Piecewise:
    """The pdfs of AoI and peak AoI, up to where their mass ends."""
    march = _March(network)
    laws, running = Piecewise(2), 1.0
    with progress.bar("distributions", -math.log10(NEGLIGIBLE), " decades") as advance:
        while running > NEGLIGIBLE:
            width, values = march.step()
            laws.append(width, values[-OUTPUTS:-1] @ TO_SERIES.T)
            left = min(running, max(abs(values[-1, -1]), NEGLIGIBLE))
            advance(math.log10(running / left))
            running = left
    return laws


class _March:
    def __init__(self, network: Network) -> None:
        self.network, self.table = network, network.tabulate()
        frozen, sources, targets = network.frozen, network.sources, network.targets
        self.starts, self.stays = np.flatnonzero(frozen), np.flatnonzero(~frozen)
        self.history = Piecewise(len(self.starts))
        first_width = 1.0 if frozen.any() else 2.0 ** -math.frexp(network.rate)[1]
        self.mesh = Mesh(network.size + OUTPUTS, network.rate, first_width)
        tabulated, among_starts = np.flatnonzero(network.tabulated), network.places(frozen)
        self.terms = Terms(np.arange(len(tabulated)), among_starts[tabulated], targets[tabulated])

        def matrix(edges: np.ndarray, columns: Ints, weights: Floats, size: int) -> csr_array:
            return csr_array((weights[edges], (targets[edges], columns[edges])), (network.size + OUTPUTS, size))

        flows = frozen[sources] & (targets < network.size)
        self.after_freeze = matrix(flows, among_starts, network.weights, len(self.starts))
        self.from_stays = matrix(~frozen[sources], network.places(~frozen), network.weights, len(self.stays))
        self.into_targets = matrix(
            network.tabulated, np.cumsum(network.tabulated) - 1, np.ones(len(sources)), len(tabulated)
        )

        # Within a panel, each edge acts by a weight and a response matrix. Edges of one kind share the matrix.
        self.decays, kind = np.unique(network.leaving, return_inverse=True)
        response = np.where(network.tabulated, len(self.decays) + np.cumsum(network.tabulated), kind[sources])
        response[network.delayed] = len(self.decays)
        weights = np.where(network.tabulated, 1.0, network.weights)
        edges = np.flatnonzero(weights)
        edges = edges[np.argsort(sources[edges], kind="stable")]
        indptr = np.searchsorted(sources[edges], np.arange(network.size + 1))
        self.edges = indptr, targets[edges], response[edges], weights[edges]
        self.stay_kinds = kind[self.stays]
        self.responses: dict[float, tuple[Floats, Floats]] = {}

        self.staying = network.initial[self.stays]
        """The probability of each unfrozen node at the start of the present panel."""
        self.atom = self.train = network.initial[self.starts]
        """The latest atom of freezes, and the chance of freezes back to back ever since time 0."""
        self.atom_time = self.train_time = self.work = 0.0

    def step(self) -> tuple[float, Floats]:
        """Solve the next panel, and return its width and values."""
        while True:
            start, width = self.mesh.start, self.mesh.width
            within, decay = self._responses(width)
            values, pending = np.zeros((self.network.size + OUTPUTS, POINTS)), self._past(start, width, decay)
            passes = _circulate(*self.edges, within, pending, values, _MAX_SWEEPS)
            self._charge(abs(passes))
            # A train of freezes peaks at each multiple of the freeze, and no panel may span such a peak.
            widest = 1.0 if self.train.any() else math.inf
            if panel := self.mesh.offer(values if passes >= 0 else None, widest):
                break
        self.history.append(width, panel[1][self.starts])
        entered = np.einsum("sn,sn->s", within[self.stay_kinds, :, -1], values[self.stays])
        self.staying = self.staying * decay[:, -1] + entered
        if self.mesh.start == self.train_time + 1 and self.train.any():
            self._next_freeze()
            values[-1, -1] += self.train.sum()
        return width, values

    def _past(self, start: float, width: float, decay: Floats) -> Floats:
        """What the time before a panel contributes to it."""
        values = self.from_stays @ (self.staying[:, None] * decay)
        if start - self.atom_time < self.table.edges[-1]:
            kernels = self.table.on_panel(start, width, self.atom_time)
            values += self.into_targets @ (kernels * self.atom[self.terms.sources, None])
        convolve(self.table, self.history, self.terms, start, width, values)
        if self.network.k == math.inf and len(self.starts):
            values += self.after_freeze @ self.history.on_panel(start, width, 1.0)
        return values

    def _next_freeze(self) -> None:
        after = self.after_freeze @ self.train
        self.train, self.train_time = after[self.starts], self.train_time + 1
        if self.train.sum() < NEGLIGIBLE / 100:
            self.train = np.zeros(len(self.starts))
        if self.network.k == math.inf:
            self.atom, self.atom_time = self.train, self.train_time
            self.staying += after[self.stays]

    def _responses(self, width: float) -> tuple[Floats, Floats]:
        """The response matrices on a panel of this width, and the decay of each unfrozen node across it."""
        if width not in self.responses:
            if len(self.responses) * self.table.series.shape[1] * POINTS**2 * 8 > _MAX_BYTES / 2:
                self.responses.clear()
            delay = np.zeros((1, POINTS, POINTS))
            if self.network.k == math.inf and width > 1:
                earlier = (width * NODES - 1) / width
                delay[0] = (chebvander(2 * np.maximum(earlier, 0) - 1, POINTS - 1) @ TO_SERIES).T * (earlier >= 0)
            within = np.concatenate((decay_responses(self.decays, width), delay, responses(self.table, width)))
            self.responses[width] = within, np.exp(-width * np.outer(self.network.leaving[self.stays], NODES))
        return self.responses[width]

    def _charge(self, passes: int) -> None:
        self.work += _PANEL_OVERHEAD + POINTS**2 * (passes + len(self.starts) * POINTS * self.table.panels)
        if self.work > _MAX_WORK or self.history.series.nbytes > _MAX_BYTES:
            raise LimitError(
                "this system's distributions need more time steps than the reduced engine's limit. Its moments still "
                "work. Use less loss, a shorter freeze, fewer service phases, or simulate."
            )


@vector_kernel
def _circulate(
    indptr: Ints,
    targets: Ints,
    kinds: Ints,
    weights: Floats,
    within: Floats,
    pending: Floats,
    values: Floats,
    most_sweeps: int,
) -> int:
    """Move `pending` into `values`, passing each node's share on along its edges.

    Returns the number of matrix products, negated if a cycle still carries something after `most_sweeps`.
    """
    points, products = values.shape[1], 0
    share, response = np.empty(points), np.empty(points)
    for _ in range(most_sweeps):
        before = products
        for node in range(len(values)):
            largest = known = 0.0
            for i in range(points):
                share[i], pending[node, i] = pending[node, i], 0.0
                values[node, i] += share[i]
                largest, known = max(largest, abs(share[i])), max(known, abs(values[node, i]))
            if node >= len(indptr) - 1 or largest <= 1e-16 * known + 1e-100:
                continue
            for e in range(indptr[node], indptr[node + 1]):
                if e == indptr[node] or kinds[e] != kinds[e - 1]:
                    products += 1
                    response[:] = 0.0
                    for n in range(points):
                        for i in range(points):
                            response[i] += share[n] * within[kinds[e], n, i]
                for i in range(points):
                    pending[targets[e], i] += weights[e] * response[i]
        if products == before:
            return products
    return -products
