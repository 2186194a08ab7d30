"""Solves the Markov renewal equation y = (β·δ + y) * K forward in time, panel by panel.

y holds the network's densities, and K its kernels. On each panel, y at the nodes is what the past contributes, plus
what the panel contributes to itself. The second part is passed from node to node until none is left. With k = inf,
back-to-back freezes also start at exact multiples of the freeze: these atoms are kept apart from the densities.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.reduced.convolution import Terms, convolve, decay_responses, responses
from fastaoi.engines.reduced.network import OUTPUTS, Network
from fastaoi.engines.reduced.panels import NODES, POINTS, TO_SERIES, Mesh, Piecewise
from fastaoi.errors import LimitError
from fastaoi.jit import vector_kernel
from fastaoi.solution.protocols import NEGLIGIBLE

_MAX_SWEEPS = 3000
_MAX_WORK = 1e11  # multiply-adds: about a minute
_MAX_BYTES = 1e9
_PANEL_WORK = 1e6  # what Python spends on a panel, in multiply-adds
_LIFETIMES = -math.log(NEGLIGIBLE)  # mean cycles until an exponential tail is negligible
_PROBE = 100


def densities(network: Network) -> Piecewise:
    """The pdfs of AoI and peak AoI, up to where their mass ends."""
    march = _March(network)
    laws, running = Piecewise(2), 1.0
    with progress.bar("distributions", _LIFETIMES, " e-folds") as advance:
        while running > NEGLIGIBLE:
            width, series, alive = march.step()
            laws.append(width, series[-OUTPUTS:-1])
            left = min(running, max(alive, NEGLIGIBLE))
            advance(math.log(running / left))
            running = left
    return laws


class _Feed(NamedTuple):
    """Some of the network's edges. Each adds a row of values, times its weight, to its target's row."""

    rows: Ints
    targets: Ints
    weights: Floats


class _March:
    def __init__(self, network: Network) -> None:
        self.network, self.table = network, network.tabulate()
        frozen, sources, targets = network.frozen, network.sources, network.targets
        self.starts, self.stays = np.flatnonzero(frozen), np.flatnonzero(~frozen)
        self.history = Piecewise(len(self.starts))
        first_width = self.table.edges[1] if frozen.any() else 2.0 ** -math.frexp(network.rate)[1]
        self.mesh = Mesh(network.size + OUTPUTS, network.rate, first_width)

        def feed(edges: Flags, among: Flags) -> _Feed:
            return _Feed((np.cumsum(among) - 1)[sources[edges]], targets[edges], network.weights[edges])

        self.after_freeze = feed(frozen[sources] & (targets < network.size), frozen)
        self.from_stays = feed(~frozen[sources], ~frozen)
        tabulated = feed(network.tabulated, frozen)
        self.terms = Terms(np.arange(len(tabulated.rows)), tabulated.rows, tabulated.targets)

        # Within a panel, each edge acts by a weight and a response matrix. Edges of one kind share the matrix.
        self.decays, self.stay_kinds = np.unique(network.leaving[self.stays], return_inverse=True)
        kinds = len(self.decays) + np.cumsum(network.tabulated) * ~network.delayed
        kinds[~frozen[sources]] = self.stay_kinds[self.from_stays.rows]
        weights = np.where(network.tabulated, 1.0, network.weights)
        edges = np.flatnonzero(weights)
        edges = edges[np.argsort(sources[edges], kind="stable")]
        indptr = np.searchsorted(sources[edges], np.arange(network.size + 1))
        self.edges = indptr, targets[edges], kinds[edges], weights[edges]
        self.responses: dict[float, tuple[Floats, Floats]] = {}

        self.staying = network.initial[self.stays]
        """The probability of each unfrozen node at the start of the present panel."""
        self.atom = self.train = network.initial[self.starts]
        """The latest atom of freezes, and the chance of freezes back to back ever since time 0."""
        self.in_train = bool(self.train.any())
        self.atom_time = self.train_time = self.work = 0.0
        self._check_work(self._least_work())

    def step(self) -> tuple[float, Floats, float]:
        """Solve the next panel. Return its width, its series, and the probability of running on past it."""
        panel = None
        while panel is None:
            start, width = self.mesh.start, self.mesh.width
            within, decay = self._responses(width)
            pending = self._past(start, width, decay)
            values = np.zeros(pending.shape)
            passes = _circulate(*self.edges, within, pending, values, _MAX_SWEEPS)
            self.work += _PANEL_WORK + POINTS**2 * (abs(passes) + len(self.starts) * POINTS * self.table.panels)
            self._check_work(self.work)
            # A train of freezes peaks at each multiple of the freeze, and no panel may span such a peak.
            panel = self.mesh.offer(values if passes >= 0 else None, 1.0 if self.in_train else math.inf)
        self.history.append(width, panel[1][self.starts])
        _stay(self.stays, self.stay_kinds, within, decay, values, self.staying)
        if self.in_train and self.mesh.start == self.train_time + 1:
            self._next_freeze()
        return *panel, abs(values[-1, -1])

    def _past(self, start: float, width: float, decay: Floats) -> Floats:
        """What the time before a panel contributes to it."""
        values = np.zeros((self.network.size + OUTPUTS, POINTS))
        _feed(*self.from_stays, self.staying[:, None] * decay, values)
        if start - self.atom_time < self.table.edges[-1]:
            kernels = self.table.on_panel(start, width, self.atom_time)
            _feed(self.terms.kernels, self.terms.targets, self.atom[self.terms.sources], kernels, values)
        convolve(self.table, self.history, self.terms, start, width, values)
        if self.network.k == math.inf:
            _feed(*self.after_freeze, self.history.on_panel(start, width, 1.0), values)
        return values

    def _follow(self, train: Floats) -> Floats:
        """Where the freezes of a train end, by node."""
        rows, targets, weights = self.after_freeze
        return np.bincount(targets, weights * train[rows], self.network.size).astype(float)

    def _next_freeze(self) -> None:
        after = self._follow(self.train)
        self.train, self.train_time = after[self.starts], self.train_time + 1
        self.in_train = bool(self.train.sum() > NEGLIGIBLE / 100)
        if self.network.k == math.inf:
            self.atom, self.atom_time = self.train * self.in_train, self.train_time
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
            self.responses[width] = within, np.exp(-width * self.decays[self.stay_kinds, None] * NODES)
        return self.responses[width]

    def _least_work(self) -> float:
        """Under heavy loss, each send until the mass ends takes some sweeps, and each freeze of a train some panels."""
        sends = _LIFETIMES * self.network.sends_per_update
        work, train = sends * self.network.size * POINTS**2 * 20, self.train
        if sends > _MAX_WORK / _PANEL_WORK / 20 and self.in_train:
            for _ in range(_PROBE):
                train = self._follow(train)[self.starts]
            kept = self._follow(train)[self.starts].sum() / max(train.sum(), 1e-300)
            work += _PANEL_WORK * min(sends, _LIFETIMES / max(1 - kept, 1e-300)) * math.log2(2 + self.network.rate)
        return work

    def _check_work(self, work: float) -> None:
        if work > _MAX_WORK or self.history.series.nbytes > _MAX_BYTES:
            raise LimitError(
                "this system's distributions need more time steps than the reduced engine's limit. Its moments still "
                "work. Use less loss, a shorter freeze, fewer service phases, or simulate."
            )


@vector_kernel
def _feed(rows: Ints, targets: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    for e in range(len(rows)):
        for i in range(out.shape[1]):
            out[targets[e], i] += weights[e] * values[rows[e], i]


@vector_kernel
def _stay(nodes: Ints, kinds: Ints, within: Floats, decay: Floats, values: Floats, staying: Floats) -> None:
    """Carry the probabilities of the unfrozen nodes to the end of a panel."""
    for s in range(len(nodes)):
        staying[s] *= decay[s, -1]
        for n in range(values.shape[1]):
            staying[s] += values[nodes[s], n] * within[kinds[s], n, -1]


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
