"""`expect` on laws with spikes and steps, and with functions that have them."""

import math

import numpy as np
import pytest

import fastaoi as fa

PLAIN = fa.solve(fa.System([1])).aoi


def spiky(rate, loss):
    """The peak is a geometric number of freezes and one service, since a service all but never outlasts a freeze."""
    return fa.solve(fa.System([fa.Server(rate, loss=loss)], freeze=1)).peak


def plain_sf(age):
    return (1 + age) * math.exp(-age)


@pytest.mark.parametrize(("rate", "loss"), [(1000, 0.9), (1e5, 0.5), (1000, 1e-4)])
def test_no_spike_of_the_density_is_missed(rate, loss):
    law, a = spiky(rate, loss), -0.3 * math.log(loss)
    assert law.expect() == pytest.approx(1 / (1 - loss) + 1 / rate, rel=1e-8)
    mgf = (1 - loss) * math.exp(a) / (1 - loss * math.exp(a)) * rate / (rate - a)
    assert law.expect(lambda x: math.exp(a * x)) == pytest.approx(mgf, rel=1e-7)


def test_a_narrow_window_on_a_spike_is_found():
    expected = 0.1 * 0.9**2 * (math.exp(-0.5) - math.exp(-0.6))
    assert spiky(1000, 0.9).expect(lambda x: 3.0005 < x < 3.0006) == pytest.approx(expected, rel=1e-7)


def test_a_tail_with_steps_is_not_taken_to_fall_as_fast_as_one_step():
    with pytest.raises(fa.LimitError, match="limit of our accuracy"):
        spiky(1000, 0.5).expect(lambda x: math.exp(0.45 * x))


def test_a_timer_with_a_schedule_has_its_moments():
    solution = fa.solve(fa.System([fa.Server(300, loss=0.5)], 1, periodic=True, schedule=(0, 1, 0)))
    for law in (solution.aoi, solution.peak):
        assert law.expect(lambda x: x * x) == pytest.approx(law.moment(2), rel=1e-8)


@pytest.mark.parametrize("start", [0.5, 1.234, 5, 11.1])
def test_a_window_counts_alone_and_on_top_of_a_smooth_function(start):
    chance = plain_sf(start) - plain_sf(start + 0.01)
    assert PLAIN.expect(lambda x: start < x < start + 0.01) == pytest.approx(chance, rel=1e-7)
    assert PLAIN.expect(lambda x: x + (start < x < start + 0.01) / chance) == pytest.approx(3, rel=1e-7)


def test_a_narrower_window_is_right_or_refused():
    outcomes = set()
    for start in np.random.default_rng(0).uniform(0.1, 8, 12):
        chance = plain_sf(start) - plain_sf(start + 3e-4)
        try:
            assert PLAIN.expect(lambda x, at=start: at < x < at + 3e-4) == pytest.approx(chance, rel=1e-7)
            outcomes.add("found")
        except fa.LimitError as error:
            assert "lb and ub" in str(error)
            outcomes.add("refused")
        assert PLAIN.expect(lambda _: 1, start, start + 3e-4) == pytest.approx(chance, rel=1e-7)
    assert outcomes == {"found", "refused"}


def test_a_function_that_is_all_zero_needs_bounds():
    with pytest.raises(fa.LimitError, match="Pass lb and ub"):
        PLAIN.expect(lambda _: 0)
    assert PLAIN.expect(lambda x: x > 5, ub=3) == PLAIN.expect(lb=2, ub=2) == 0
    assert spiky(1000, 0.5).expect(lambda x: x < 0.5) == 0


def test_a_singularity_is_integrated_or_refused():
    assert PLAIN.expect(lambda x: x**-1.5) == pytest.approx(math.sqrt(math.pi), rel=1e-7)
    for function in (lambda x: x**-2, lambda x: math.sin(1e9 * x), lambda x: math.nan):
        with pytest.raises(fa.LimitError, match="lb and ub"):
            PLAIN.expect(function)


def test_a_condition_too_rare_for_our_accuracy_is_refused():
    law = spiky(1000, 0.5)
    assert law.expect(lb=2.01, ub=2.5, conditional=True) == pytest.approx(2.011, rel=1e-8)
    with pytest.raises(fa.LimitError, match="Widen"):
        law.expect(lb=2.045, ub=2.5, conditional=True)
