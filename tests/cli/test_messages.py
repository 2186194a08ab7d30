"""Messages speak in the user's words, and name the cure."""

import numpy as np
import pytest

import fastaoi as fa
from tests.support import cli


@pytest.fixture
def narrow_logs(folder):
    """Latencies with a high floor, which few phases fit badly."""
    for seed in range(3):
        np.savetxt(f"{seed}.csv", 20 + np.random.default_rng(seed).lognormal(1, 0.5, 2000))


def test_the_best_freeze_says_what_to_do_and_gives_the_real_rate():
    best = fa.optimize_freeze(fa.System((0.04, 0.03)))
    said = cli("optimize --mu 0.04,0.03").stdout
    rate = fa.simulate(best.system, 200_000).generation_rate
    assert f"wait {best.freeze:.6g} after each send" in said and rate < 0.7 / best.freeze
    assert float(said.split("Sends")[1].split()[0]) == pytest.approx(rate, rel=0.01)


def test_a_freeze_that_gains_nothing_is_not_called_best():
    best = fa.optimize_freeze(fa.System([fa.Server(1, service=fa.Erlang(16))]))
    assert best.freeze > 0 and "no freeze helps to speak of" in str(best) and "is best" not in str(best)


@pytest.mark.parametrize("command", ["solve", "optimize", "sweep --vary freeze=0,1"])
def test_every_command_that_fits_says_when_the_fit_is_poor(command, narrow_logs):
    result = cli(command, "--latencies", "0.csv")
    assert result.exit_code == 0 and "off in the tail" in result.stderr and "--fit-order" in result.stderr


def test_too_many_fitted_phases_name_the_option(narrow_logs):
    result = cli("solve --latencies 0.csv --latencies 1.csv --latencies 2.csv")
    assert result.exit_code == 2 and "--fit-order" in result.stderr.split("Error:")[1]


def test_the_letter_for_an_arrival_rate_suggests_the_parameter():
    with pytest.raises(ValueError, match="Did you mean 'arrival1'"):
        fa.sweep(fa.System([1], arrivals=[1]), {"lambda1": [1, 2]})


def test_a_rule_that_reads_no_field_of_a_view_is_told_the_fields():
    with pytest.raises(ValueError, match=r"view\.age.* idle, busy, obsolete, sources, source\."):
        fa.solve(fa.System([1, 1], dispatch=lambda view: view.age))
