import numpy as np
import pytest

import fastaoi as fa
from tests.support import cli

TIMED = fa.System([1], 1, periodic=True, dispatch="replace_oldest")
"""Each tick sends, and the mean AoI is a mean service and half a period."""


def lines(ax):
    return {line.get_label().partition(":")[0]: line for line in ax.lines}


def test_the_freshest_within_a_budget(ax):
    fa.plots.optimum(fa.optimize_freeze(TIMED, "aoi_mean", at_most={"generation_rate": 0.5}), ax)
    drawn = lines(ax)
    rates, ages = drawn["over a limit"].get_data()
    assert ages == pytest.approx(1 + 0.5 / rates) and rates.min() < 0.2 and rates.max() > 1
    assert np.isfinite(drawn["periods that are allowed"].get_ydata()).tolist() == (rates <= 0.5 + 1e-9).tolist()
    assert drawn["limit"].get_xdata()[0] == 0.5 and drawn["best"].get_xydata()[0] == pytest.approx([0.5, 2])
    assert drawn["best"].get_label().endswith("at period = 2") and "freeze" not in ax.get_title()


def test_the_fewest_packets_within_a_limit_from_the_command_line(saved, folder):
    line = "optimize --mu 1 --periodic --dispatch replace_oldest --metric generation_rate --at-most aoi_mean=3"
    assert cli(line, "--plot", "trade.png").exit_code == 0
    (ax,) = saved[0].axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("generation rate", "mean AoI")
    assert lines(ax)["limit"].get_ydata()[0] == 3 and lines(ax)["best"].get_xydata()[0] == pytest.approx([0.25, 3])


def test_a_timer_is_drawn_against_its_period(ax):
    best = fa.optimize_freeze(
        fa.System([fa.Server(1, service=fa.Erlang(4))], 1, periodic=True, dispatch=TIMED.dispatch)
    )
    periods, ages = fa.plots.optimum(best, ax).lines[0].get_data()
    assert ax.get_xlabel() == "period" and periods[0] > 0 and periods[np.nanargmin(ages)] == best.freeze


@pytest.mark.filterwarnings("error")
def test_hopeless_timeouts_are_left_out_of_the_curve(ax):
    best = fa.optimize_freeze(fa.System([fa.Server(1, 0, fa.Erlang(60))], dispatch="replace_oldest"), "aoi_p99")
    freezes, values = fa.plots.optimum(best, ax).lines[0].get_data()
    assert 0.5 < freezes[0] < 1 and values[0] > ax.get_ylim()[1]
