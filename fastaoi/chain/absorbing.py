"""An absorbing chain in the paper's form: a system's, or one that a user brings, with its checks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import block_diag, csr_array, diags_array, issparse

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.chain.builder import Chains, Phases, build
from fastaoi.errors import InputError, InputTypeError
from fastaoi.model import checks
from fastaoi.model.hybrid import HybridSystem, table_rates
from fastaoi.model.system import System, by_speed, check_system, weights_of
from fastaoi.numerics.patterns import Rates, reached, with_diagonal
from fastaoi.states.backward import TableSystems
from fastaoi.states.batch import Batch
from fastaoi.states.forgetting import tells_sources_apart
from fastaoi.states.tagging import describe

_TOLERANCE = 1e-12
_ROUNDING = 4 * np.finfo(float).eps


class AbsorbingChain:
    """The life of a tagged packet, from its generation until it fails or the next packet after it is accepted.

    Parameters
    ----------
    generator
        The paper's S, sparse or dense, without the absorbing states.
    initial
        β, where a new packet starts.
    success
        V1, the rate from each state into the successful absorbing state.
    aoi_states
        h, with 1 for the states in which the packet has been delivered.
    labels
        Names of the states.
    failure
        V2. It defaults to whatever else each row of S leaks, but in a stiff chain it carries digits that the diagonal
        cannot.

    Examples
    --------
    >>> chain = fa.AbsorbingChain([[-1, 1], [0, -1]], initial=[1, 0], success=[0, 1], aoi_states=[0, 1])
    >>> fa.solve(chain).aoi.mean()
    2.0
    """

    def __init__(
        self,
        generator: Any,
        initial: ArrayLike,
        success: ArrayLike,
        aoi_states: ArrayLike,
        labels: Sequence[str] | None = None,
        failure: ArrayLike | None = None,
    ) -> None:
        self.generator = _check_generator(generator)
        size = self.generator.shape[0]
        self.initial = _check_vector("initial", initial, size)
        self.success = _check_vector("success", success, size)
        self.aoi_states = _check_vector("aoi_states", aoi_states, size)
        stated_failure = None if failure is None else _check_vector("failure", failure, size)
        if (rounding := checks.rounding(generator, initial, success, failure)) > _ROUNDING:
            self._add_up(4 * rounding, stated_failure)
        self.failure = self._check_failure(stated_failure)
        self.labels: Sequence[str] | None = None if labels is None else [str(label) for label in labels]
        if self.labels is not None and len(self.labels) != size:
            raise InputError(f"there are {len(self.labels)} labels for {size} states. Give one for each state.")
        if abs(self.initial.sum() - 1) > 1e-9:
            raise InputError(f"initial sums to {self.initial.sum():.12g}, not 1. Divide it by its sum.")
        checks.refuse(
            (self.aoi_states != 0) & (self.aoi_states != 1),
            "aoi_states[{at}] is {mark}. Mark each state with 0 or 1.",
            mark=self.aoi_states,
        )
        moves = self.generator > 0
        checks.refuse(
            ~reached(moves.T, self.success + self.failure > 0),
            "the chain never absorbs from state {at}. Leave absorbing states out of generator, and "
            "give every state a path to a row that sums to less than 0.",
        )
        visited = reached(moves, self.initial > 0)
        for name, marks in (("success", self.success), ("aoi_states", self.aoi_states)):
            if not marks[visited].any():
                raise InputError(f"{name} is 0 in every state that the chain can reach. Check {name} and initial.")

    def __repr__(self) -> str:
        return f"<AbsorbingChain with {self.generator.shape[0]:,} states and {self.generator.nnz:,} non-zeros>"

    @classmethod
    def _trusted(cls, chains: Chains, labels: Sequence[str]) -> AbsorbingChain:
        chain = cls.__new__(cls)
        chain.generator = chains.generator.matrix()
        chain.initial, chain.success, chain.failure, chain.aoi_states = (vector[0] for vector in chains[1:5])
        chain.labels = labels
        return chain

    def _snapshot(self) -> Chains:
        """A checked copy for an engine, since the arrays may have been edited and may be edited again."""
        parts = self.generator, self.initial, self.success, self.aoi_states
        try:
            checked = AbsorbingChain(*parts, failure=self.failure)
        except ValueError:  # an edit has outdated `failure`
            checked = AbsorbingChain(*parts)
        # Only the states that can be reached are kept. The diagonal is made anew from the rates and the exits, which
        # are all that the moments see, so that distributions see the same chain.
        kept = np.flatnonzero(reached(checked.generator > 0, checked.initial > 0))
        initial, success, failure, marks = (
            part[kept] for part in (checked.initial, checked.success, checked.failure, checked.aoi_states)
        )
        moves = checked.generator if len(kept) == len(checked.initial) else checked.generator[kept][:, kept]
        matrix = with_diagonal(moves, success + failure).sorted_indices()
        rates = Rates.of(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data[None])
        return Chains(rates, initial[None], success[None], failure[None], marks[None])

    def _add_up(self, slack: float, failure: Floats | None) -> None:
        """Mend what floats coarser than doubles have left of the sums."""
        rest, scale = -self.generator.sum(axis=1) - self.success, np.abs(self.generator.diagonal())
        wanted = np.where(rest > slack * scale, rest, 0) if failure is None else failure
        excess = np.where(np.abs(rest - wanted) <= slack * scale, rest - wanted, 0)
        self.generator = csr_array(self.generator + diags_array(excess))
        if abs(self.initial.sum() - 1) <= slack:
            self.initial /= self.initial.sum()

    def _check_failure(self, failure: Floats | None) -> Floats:
        leak, scale = -self.generator.sum(axis=1), np.abs(self.generator.diagonal())
        rest = leak - self.success
        checks.rows_of_sub_generator(-leak, scale, _TOLERANCE, "state")
        checks.refuse(
            rest < -_TOLERANCE * scale,
            "success[{at}] is {success:.15g}, but row {at} of generator leaks only "
            "{leak:.15g}. Include the rate of success in the diagonal.",
            success=self.success,
            leak=leak + 0,
        )
        if failure is None:
            return np.where(rest > _ROUNDING * scale, rest, 0)
        checks.refuse(
            np.abs(rest - failure) > 4 * _ROUNDING * scale,
            "failure[{at}] is {failure:.15g}, but generator and success leave {rest:.15g}. "
            "Correct it, or leave failure out.",
            failure=failure,
            rest=rest,
        )
        return failure


def build_chain(system: System | HybridSystem, source: int = 0) -> AbsorbingChain:
    """Return the absorbing chain of a system, in the system's own unit of time.

    Parameters
    ----------
    system
        A `System` with a finite `k`, or with no freeze; or a `HybridSystem`.
    source
        Whose packet the chain follows, numbered from 0.

    Examples
    --------
    >>> fa.build_chain(fa.System((0.5, 0.1), freeze=1.0, k=10))
    <AbsorbingChain with 95 states and 271 non-zeros>
    """
    sources = 1 if isinstance(system, HybridSystem) else len(weights_of(check_system(system)))
    if (source := checks.count("source", source, least=0)) >= sources:
        raise InputError(f"source={source} does not exist: the system has {sources}, numbered from 0. Lower it.")
    if isinstance(system, HybridSystem):
        return _chain_of_table(system)
    batch = Batch.single(system, source)
    chains, _ = build(batch)
    for rates in (chains.generator.values, chains.success, chains.failure):
        rates *= batch.fastest
    graph, rules = batch.skeleton.absorbing, batch.skeleton.rules
    # The packets of the other sources are marked with their source's number, from 1, unless those count as one.
    others = [f"source{other + 1}:" for other in range(sources) if other != source]
    if system.schedule and not tells_sources_apart(rules.dispatcher.reads):
        turns = system.schedule[system.schedule.index(source) :] + system.schedule
        others = [f"source{other + 1}:" for other in dict.fromkeys(turns) if other != source]
    owners = others if rules.sources.count == sources else ["other:"]
    owners.insert(batch.skeleton.source, "")
    names = [describe(*graph.blocks.details(place), rules, by_speed(system), owners) for place in graph.kept]
    name_of = partial(_label, names, graph.frozen, Phases.of(graph, int(batch.k[0])).first)
    return AbsorbingChain._trusted(chains, OnDemand("label", chains.initial.size, name_of))


def _label(names: list[str], frozen: Flags, first_phases: Ints, row: int) -> str:
    state = int(first_phases.searchsorted(row, "right")) - 1
    return names[state] + (f" freeze@{row - first_phases[state] + 1}" if frozen[state] else "")


class OnDemand(Sequence[Any]):
    """Items that are made when they are asked for: a chain's millions of labels, or the solutions of sources."""

    def __init__(self, noun: str, size: int, item: Callable[[int], Any], of_slice: Callable[..., Any] = list) -> None:
        self._noun, self._size, self._item, self._of_slice = noun, size, item, of_slice

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._of_slice(map(self._item, range(self._size)[index]))
        if not -self._size <= index < self._size:
            raise IndexError(f"there is no {self._noun} {index}: there are {self._size}, numbered from 0.")
        return self._item(range(self._size)[index])

    def __repr__(self) -> str:
        return f"<{self._size} {self._noun}s>"


def _chain_of_table(table: HybridSystem) -> AbsorbingChain:
    """The peak's chain beside the age's, which is put in the paper's form.

    That form reads the age's density from the chance of being in a marked state, and not from the rate of success. So
    each state of the age's chain is marked on entry, with a chance in proportion to that rate.
    """
    rates = table_rates(table, {})
    age, peak = (
        AbsorbingChain._trusted(build(one.batch())[0], [f"{one.law} {label}" for label in one.explore().labels()])
        for one in (TableSystems(table, rates, "aoi"), TableSystems(table, rates, "peak"))
    )
    marking = age.success / age.success.max()
    chances = np.column_stack((1 - marking, marking)).ravel()
    kept = np.flatnonzero(chances)
    pairs, marks = np.divmod(kept, 2)
    moves = (age.generator - diags_array(age.generator.diagonal()))[pairs][:, pairs] @ diags_array(chances[kept])
    success = np.append(0 * pairs, peak.success) * rates.max()
    failure = np.append(age.success[pairs], peak.failure) * rates.max()
    generator = with_diagonal(block_diag((moves, peak.generator), "csr") * rates.max(), success + failure)
    initial = np.append(age.initial[pairs] * chances[kept], peak.initial) / 2
    labels = [*np.array(age.labels)[pairs], *np.array(peak.labels)]
    return AbsorbingChain(generator, initial, success, np.append(marks, 0 * peak.success), labels, failure)


def _check_generator(generator: Any) -> csr_array:
    if not issparse(generator):
        generator = checks.floats("generator", generator)
    elif generator.dtype.kind not in "biuf":
        raise InputTypeError(f"generator must hold real numbers, got {generator.dtype}. Convert it to float.")
    if generator.ndim != 2 or generator.shape[0] != generator.shape[1] or not generator.shape[0]:
        raise InputError(
            f"generator has shape {generator.shape}. Give a square matrix, a row for each transient state."
        )
    matrix = csr_array(generator.astype(np.float64))
    matrix.check_format()
    matrix.sum_duplicates()
    entries = matrix.tocoo()
    checks.refuse(
        ~np.isfinite(entries.data) | ((entries.data < 0) & (entries.row != entries.col)),
        "generator[{row}, {column}] is {rate}, so it is no sub-generator. "
        "Rates must be finite, and >= 0 off the diagonal.",
        row=entries.row,
        column=entries.col,
        rate=entries.data,
    )
    return matrix


def _check_vector(name: str, values: Any, size: int) -> Floats:
    return checks.vector(name, values.toarray() if issparse(values) else values, size, "states")
