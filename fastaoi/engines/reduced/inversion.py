"""Percentiles and violation probabilities of a batch, by inverting the Laplace transform L.

Take a half period T a little below the age x, and s = σ + iπ(n + ½)/T for n < N. With r = exp(-2σT),

    cdf(x) = r/(1 + r) + Σ filter[n]·Re(L(s)/s·exp(sx))/T

The same terms serve all ages nearby, so the search for a percentile needs no new ones. An answer stands only if four
errors together are within half of the contract. A system that fails gets nan, and is left to another method.

    truncation   how far the sum has moved, at any phase, over each of the last three tenths of its terms
    ripples      what lies at frequencies that no term has reached, as when a timer's tail ripples
    aliasing     the sum also holds the tails at x + 2T, x + 4T..., times r, r²...
    rounding     which exp(σx) magnifies
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import AOI, NEGLIGIBLE
from fastaoi.engines.reduced import transform
from fastaoi.engines.reduced.embedded_chain import embedded_chain
from fastaoi.engines.solved import Solved
from fastaoi.jit import helper, kernel
from fastaoi.jit.complex_lanes import Complex
from fastaoi.jit.helpers import exp, log
from fastaoi.jit.lanes import WIDTH, full, load, total
from fastaoi.numerics.quantiles import refine

_AT_PERCENTILE, _RELATIVE, _ABSOLUTE = 5e-7, 1e-7, 5e-10
"""The error that is allowed in the tail at a percentile, as a share of it; and both limits for a tail at an age."""
_LEAST_TAIL = 1e-16  # a smaller one need only be as accurate as this one
_FINE_TOLERANCE = 2.5e-10  # a finer one would drown in rounding, unless Chernoff's bound allows a lower σ
_COUNTS = (48, 64, 80, 112, 144, 192, 256, 352, 512, 768, 1024, 1536, 2048, 3072, 4096)
"""The values of N, in turn. Each fills whole vectors of lanes, which the sums read with no check."""
_SEEN = 0.6  # the share of the terms whose frequencies the check on truncation sees
_LEAST_AGE, _BEST_AGE, _MOST_AGE = 0.9, 1.25, 1.5  # in half periods
_ATTEMPTS = 3
_TERMS_IN_TAIL, _TERMS_IN_BULK = 150, 400  # what an attempt costs on average, its failures included
_NUMBER = 4  # the row of the filters that holds n + ½
_EPSILON = 2.0**-53
_REMAINDERS = np.array([[4.5, 2, 0.2], [10, 2, 0.2]])
"""For AoI and its peak: what the sum may still lack, in its moves over each of the last three tenths.

At a kink, the terms fall as 1/n³ for AoI and as 1/n² for its peak. The first factors are those series' remainders.
"""


class _Attempt(NamedTuple):
    """The series of some systems in one attempt. Ages and tails are guesses, and each sum mends the one sought."""

    systems: Ints
    ages: Floats
    tails: Floats
    half_period: Floats
    damping: Floats
    """σ."""
    decay: Floats
    log_mgf: Floats
    """These two are Chernoff's bound, sf(x) <= exp(log_mgf - decay·x). A decay of 0 stands for none."""

    def take(self, rows: Ints | Flags) -> "_Attempt":
        return _Attempt(self.systems[rows], *(column[rows] for column in self[1:]))


def quantiles(sources: Sequence[Solved], law: int, systems: Ints, tail: float, is_upper: bool) -> Floats:
    """For some systems, the age at which the sf (if `is_upper`) or else the cdf of the sources' mixture is `tail`."""
    shape, scale = _gamma_fit(sources, law)
    ages = scale * _gamma_quantile(shape, tail, is_upper)
    return _Inversion(sources, law, True, is_upper).solve(systems, ages, np.full(len(ages), tail))[0, systems]


@np.errstate(over="ignore")
def tails(sources: Sequence[Solved], law: int, systems: Ints, ages: Floats) -> Floats:
    """For some systems, the sf of the sources' mixture. `ages` is by system of the batch."""
    shape, scale = _gamma_fit(sources, law)
    guesses = np.clip(3 * special.gammaincc(shape, ages / scale), NEGLIGIBLE, 1)
    return np.where(ages > 0, _Inversion(sources, law, False, True).solve(systems, ages.copy(), guesses)[1], 1)[systems]


def _gamma_fit(sources: Sequence[Solved], law: int) -> tuple[Floats, Floats]:
    """The shape and the scale of the gamma distribution with the same two moments, for the first guesses."""
    mean, square = (sum(one.moments.raw(order)[:, law] for one in sources) / len(sources) for order in (1, 2))
    scale = np.maximum(square / mean - mean, 1e-9 * mean)
    return mean / scale, scale


def _gamma_quantile(shape: Floats, tail: float, is_upper: bool) -> Floats:
    """Wilson and Hilferty's approximation is far quicker than the exact one, but fails in a lower tail."""
    if not is_upper and tail < 0.3:
        return special.gammaincinv(shape, tail)
    deviations = special.ndtri(tail) * (-1 if is_upper else 1)
    root = np.maximum(1 - 1 / (9 * shape) + deviations / np.sqrt(9 * shape), 0.1)
    return shape * root * root * root


class _Inversion(NamedTuple):
    sources: Sequence[Solved]
    law: int
    seeks_age: bool
    is_upper: bool

    @np.errstate(all="ignore")
    def solve(self, systems: Ints, ages: Floats, tails: Floats) -> Floats:
        """From guesses, the ages and their tails. A system whose guess was poor tries again from what it has found."""
        answers, systems = np.full((2, len(ages)), np.nan), systems[(ages[systems] > 0) & (ages[systems] < math.inf)]
        # The bulk of a distribution lies among its kinks, so it takes more terms than the tail does.
        likely_terms = np.where(self.is_upper & (tails[systems] < 0.05), _TERMS_IN_TAIL, _TERMS_IN_BULK)
        systems = systems[self._terms_worth_the_march(systems, 0 * ages[systems]) >= likely_terms]
        for attempt in range(_ATTEMPTS):
            if not systems.size:
                break
            series = self._choose_series(systems, ages[systems], tails[systems], is_first=not attempt)
            if not self.seeks_age:
                has_ended = series.log_mgf - series.decay * series.ages < math.log(NEGLIGIBLE)
                answers[1, systems[has_ended]], series = 0, series.take(~has_ended)
            is_sure, was_misled = self._sum_series(series)
            ages[series.systems], tails[series.systems] = series.ages, series.tails
            answers[:, series.systems[is_sure]] = series.ages[is_sure], series.tails[is_sure]
            systems = series.systems[was_misled]
        return answers

    def _tolerance(self, tails: Floats) -> Floats:
        tails = np.maximum(tails, _LEAST_TAIL)
        return _AT_PERCENTILE * tails if self.seeks_age else np.minimum(_RELATIVE * tails, _ABSOLUTE)

    def _choose_series(self, systems: Ints, ages: Floats, tails: Floats, is_first: bool) -> _Attempt:
        """Take the least σ that keeps aliasing to a fifth of the tolerance: a larger one magnifies the other errors."""
        decay, log_mgf = np.zeros((2, len(systems)))
        if self.is_upper and (far := np.flatnonzero(self._tolerance(tails) < _FINE_TOLERANCE)).size:
            decay[far], log_mgf[far] = self._chernoff(systems[far], ages[far], tails[far])
        has_bound = decay > 0
        # The bound tends to be some fifty times a far tail, which is then a better guess than the gamma fit's.
        if is_first and self.seeks_age:
            ages = np.where(has_bound, (log_mgf - np.log(50 * tails)) / decay, ages)
        elif is_first:
            tails = np.where(has_bound, np.exp(log_mgf - decay * ages) / 100, tails)
        series = _Attempt(systems, ages, tails, ages / _BEST_AGE, 0 * decay, decay, log_mgf)
        excess = 5 * self._later_tails(series) / self._tolerance(tails)
        return series._replace(damping=np.log(np.maximum(excess, 10)) / (2 * series.half_period) - decay)

    def _chernoff(self, systems: Ints, ages: Floats, tails: Floats) -> tuple[Floats, Floats]:
        """Raise the decay from 1/age by ever smaller factors, wherever that improves its bound."""
        decay, log_mgf, best = np.zeros(len(systems)), np.zeros(len(systems)), np.full(len(systems), np.inf)
        for factor in (4, 4, 2, 2, 2**0.5, 2**0.25, 2**0.125):
            raised = factor * np.where(decay > 0, decay, 1 / ages)
            logs = np.log(self._mixed(transform.bound, systems, raised, 0 * raised))
            merit = (logs - np.log(tails)) / raised if self.seeks_age else logs - raised * ages
            is_better = merit < best
            decay[is_better], log_mgf[is_better], best[is_better] = raised[is_better], logs[is_better], merit[is_better]
        return decay, log_mgf

    def _later_tails(self, series: _Attempt) -> Floats:
        """Times exp(-decay·t), this bounds the sf at t past the age."""
        sf = np.abs(series.tails) if self.is_upper else 1
        return np.where(series.decay > 0, np.exp(series.log_mgf - series.decay * series.ages), sf)

    def _sum_series(self, series: _Attempt) -> tuple[Flags, Flags]:
        """Add terms until the errors allow an answer. Returns which systems have one, and which had a poor guess."""
        is_sure, was_misled = np.zeros((2, len(series.systems)), bool)
        worth, ripple_decay = self._terms_worth_the_march(series.systems, series.damping), self._ripple_decay(series)
        fewest, ripples = self._rule_out_ripples(series, worth)
        rows = np.flatnonzero(fewest < math.inf)
        terms = np.empty((2, len(rows), 0))
        for count in _COUNTS:
            if not rows.size:
                break
            # Add terms, and sum them at the age that is asked or found.
            part, errors = series.take(rows), np.empty((2, len(rows)))
            frequencies = np.multiply.outer(np.pi / part.half_period, np.arange(terms.shape[2], count) + 0.5)
            more = self._mixed(transform.transform, part.systems, part.damping, frequencies)
            terms, phases = np.concatenate((terms, more), axis=2), np.empty((2, WIDTH))
            _sum_each(terms, _filters(count, self.law), part, self.seeks_age, self.is_upper, phases, errors)
            series.ages[rows], series.tails[rows] = part.ages, np.clip(part.tails, NEGLIGIBLE, 1)

            # More terms lower only the truncation, so it gets what the other three errors leave of the tolerance.
            (truncation, rounding), tolerance = errors, self._tolerance(part.tails)
            aliasing = self._later_tails(part) / np.expm1(2 * (part.damping + part.decay) * part.half_period)
            spare = tolerance - (rounding + aliasing + ripples[rows] * np.exp(-ripple_decay[rows] * part.ages))
            is_near = (part.ages >= _LEAST_AGE * part.half_period) & (part.ages <= _MOST_AGE * part.half_period)
            is_sure[rows] = is_near & (count >= fewest[rows]) & (truncation <= spare)

            # The others start anew if their T or their σ was ill chosen, and go on while that is quicker than a march.
            lacks_spare = (spare < tolerance / 5) & (truncation < np.abs(part.tails))
            was_misled[rows] = ~is_sure[rows] & (~is_near | lacks_spare)
            is_worth_it = self._likely_terms(part, count, truncation / spare) < 2 * worth[rows]
            goes_on = ~is_sure[rows] & ~was_misled[rows] & is_worth_it & np.isfinite(truncation)
            rows, terms = rows[goes_on], terms[:, goes_on]
        return is_sure, was_misled

    def _likely_terms(self, series: _Attempt, count: int, excess: Floats) -> Floats:
        """How many it will take, from the truncation's `excess` over its share. Only a kink near the age is slow."""
        freezes = series.ages / self.sources[0].batch.freeze[series.systems]
        to_pass_the_kink = 4 * freezes / np.abs(freezes - freezes.round())
        at_the_kink = count * np.abs(excess) ** (1 / 4 if self.law == AOI else 1 / 2)
        return np.maximum(np.fmin(to_pass_the_kink, at_the_kink), count)

    def _rule_out_ripples(self, series: _Attempt, most: Floats) -> tuple[Floats, Floats]:
        """The fewest terms that leave no ripple unseen, or inf past the `most`; and a bound on what they do leave.

        Sends are a freeze apart or more, so a ripple has a frequency of 2π/freeze or less, or that of a channel's
        cycle. The terms must reach its first three multiples, so that the check sees two: a service's shape can cancel
        one. A chain with no cycle has only a few kinks, and two will do. Or else all higher frequencies must be damped.
        """
        multiples = 2 if all(embedded_chain(s.batch.skeleton, False).structure.is_acyclic for s in self.sources) else 3
        batch, cycles = self.sources[0].batch, np.full(len(most), np.inf)
        if batch.skeleton.rules.freezes:
            conditions = batch.skeleton.absorbing.blocks.conditions
            cycles = np.maximum(series.half_period / batch.freeze[series.systems], conditions)
        fewest, ripples = np.full(len(most), np.inf), np.zeros(len(most))
        for count in _COUNTS:
            is_open = (fewest > count) & (count <= most)
            fewest[is_open & (2 * multiples * cycles <= _SEEN * count)] = count
            if not (rows := np.flatnonzero(is_open & (fewest > count))).size:
                break
            part = series.take(rows)
            decay, cutoff = self._ripple_decay(part), np.pi * _SEEN * count / part.half_period
            bound = self._mixed(transform.bound, part.systems, decay, cutoff)
            is_damped = bound * np.exp(-decay * part.ages) <= self._tolerance(part.tails) / 100
            fewest[rows[is_damped]], ripples[rows[is_damped]] = count, bound[is_damped]
        return fewest, ripples

    def _ripple_decay(self, series: _Attempt) -> Floats:
        """A rate at which ripples fall far below the tolerance by the age, even if their bound is some thousands."""
        return (12 - np.log(self._tolerance(series.tails))) / series.ages

    def _terms_worth_the_march(self, systems: Ints, s: Floats) -> Floats:
        return np.min([transform.values_worth_the_march(source, systems, s) for source in self.sources], axis=0)

    def _mixed(self, function: Callable[..., Floats], *arguments: Floats | Ints) -> Floats:
        """The mean over the sources, in their order, of the transform or of its bound."""
        first, *others = (function(source, self.law, *arguments) for source in self.sources)
        return sum(others, first) / len(self.sources) if others else first


@cache
def _filters(count: int, law: int) -> Floats:
    """The weight of each term, and what it has gained with each of the last three tenths of the terms.

    The weights fall from 1 to 0 as a polynomial that is flat at both ends. That confines the harm of the kinks at
    multiples of the freeze to their neighbourhood. The later terms are small, so a long series can end more steeply.
    The two orders of flatness were tuned for the fewest terms on two servers. The checks do not rest on them.
    """
    places, flatness = (np.arange(count) + 0.5) / count, max(16 * (48 / count) ** 0.6, 6)
    weights = np.array([special.betaincc(18, flatness, np.minimum(places / share, 1)) for share in (1, 0.9, 0.8, 0.7)])
    return np.vstack((weights[0], _REMAINDERS[law, :, None] * np.diff(weights, axis=0), places * count))


@kernel
def _sum_each(
    terms: Floats, filters: Floats, series: _Attempt, seeks_age: bool, is_upper: bool, phases: Floats, errors: Floats
) -> None:
    """Find each system's tail, or search for its age. Fill in the `errors` of truncation and of rounding."""
    for i in range(len(series.ages)):
        half_period, damping, x = series.half_period[i], series.damping[i], series.ages[i]
        # The search may stray a little past the ages at which an answer counts.
        low, high, r = 0.5 * half_period, 1.8 * half_period, math.exp(-2 * damping * half_period)
        for step in range(12):
            pdf, part, errors[0, i], errors[1, i] = _sum_at(terms, i, filters, half_period, damping, x, phases)
            tail, series.ages[i] = 1 / (1 + r) - part if is_upper else r / (1 + r) + part, x
            if not seeks_age:
                series.tails[i] = tail
            if abs(tail - series.tails[i]) <= 1e-9 * abs(tail):
                break
            # If Newton's first step leaves the ages that the terms serve, it is the next attempt's guess.
            leap = exp(log(tail / series.tails[i]) * tail / (pdf * x) * (1 if is_upper else -1)) if tail > 0 else 1.0
            if step == 0 and (leap < 0.6 or leap > 1.4):
                series.ages[i] = x * min(max(leap, 0.1), 10)
                break
            x, low, high = refine(x, low, high, pdf, tail, series.tails[i], is_upper, step)
        errors[0, i] += abs(tail - series.tails[i])


@helper(inline=True)
def _sum_at(
    terms: Floats, i: int, filters: Floats, half_period: float, damping: float, x: float, phases: Floats
) -> tuple[float, float, float, float]:
    """System i's series for the pdf and for the cdf, and the second one's errors. `phases` is work space."""
    spacing = math.pi / half_period
    cos, sin = math.cos(spacing * x / 2), math.sin(spacing * x / 2)
    step_cos, step_sin = cos * cos - sin * sin, 2 * cos * sin
    for n in range(WIDTH):
        phases[0, n], phases[1, n] = cos, sin
        cos, sin = cos * step_cos - sin * step_sin, cos * step_sin + sin * step_cos
    phase = Complex(load(phases, 0), load(phases, 1))
    turn = Complex(full(cos), full(sin)) * Complex(full(phases[0, 0]), full(-phases[1, 0]))
    pdf = cdf = sizes = full(0.0)
    last = second = third = Complex(full(0.0), full(0.0))
    for n in range(0, terms.shape[2], WIDTH):
        value = Complex(load(terms, (0, i, n)), load(terms, (1, i, n))) * phase
        term = value * (1.0 / Complex(full(damping), spacing * load(filters, (_NUMBER, n))))
        pdf, cdf = pdf + load(filters, (0, n)) * value.real, cdf + load(filters, (0, n)) * term.real
        last, second = last + load(filters, (1, n)) * term, second + load(filters, (2, n)) * term
        third, sizes, phase = third + load(filters, (3, n)) * term, sizes + abs(value).real, phase * turn
    scale, moved = math.exp(damping * x) / half_period, max(_modulus(last), _modulus(second), _modulus(third))
    # Each L(s) is good to some tens of roundings of the first, and its phase to |s|·x of them.
    first = abs(terms[0, i, 0]) + abs(terms[1, i, 0])
    rounding = _EPSILON * (
        half_period * (10 * first * math.log(terms.shape[2]) + 2 * total(sizes)) + 8 * abs(total(cdf))
    )
    return scale * total(pdf), scale * total(cdf), scale * moved, scale * rounding


@helper(inline=True)
def _modulus(lanes: Complex) -> float:
    """Of their sum."""
    return math.sqrt(total(lanes.real) * total(lanes.real) + total(lanes.imag) * total(lanes.imag))
