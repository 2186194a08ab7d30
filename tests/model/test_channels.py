"""Channels, against closed forms and a computation that knows nothing of tagged packets."""

import math

import numpy as np
import pytest
from scipy import linalg

import fastaoi as fa
from tests.support import assert_same_laws, cli_json, laws

THREE = fa.Channel([[-0.5, 0.2, 0.3], [1, -1.5, 0.5], [0.4, 2, -2.4]], speeds=[1.5, 0, 0.4], losses=[0.1, 0.3, 0.7])
PAIR = fa.System([fa.Server(1, channel=fa.outages(8, 2)), 0.5], freeze=0.6)


def shares_of_time(generator):
    kernel = linalg.null_space(np.transpose(generator))[:, 0]
    return kernel / kernel.sum()


def zero_wait_on(server):
    """The mean AoI, the mean peak and the delivery rate of one exponential server that is never idle.

    Both the packet's age and the monitor's grow at rate 1, so their means in each condition solve linear equations.
    """
    generator, ends = np.array(server.channel.generator), server.rate * np.array(server.channel.speeds)
    deliveries, shares = ends * (1 - server.loss) * (1 - np.array(server.channel.losses)), shares_of_time(generator)
    packet = np.linalg.solve((np.diag(ends) - generator).T, shares)
    monitor = np.linalg.solve((np.diag(deliveries) - generator).T, shares + packet * deliveries)
    return monitor.sum(), monitor @ deliveries / (shares @ deliveries), shares @ deliveries


@pytest.mark.parametrize("loss", [0, 0.25])
@pytest.mark.parametrize(
    "channel",
    [
        fa.outages(8, 2),
        fa.outages(8, 2, order=5),
        fa.outages(3, 4, speed=0.2),
        fa.outages(10, 3, speed=1, loss=0.8),
        fa.outages(10, 3, speed=1, loss=1),
        fa.outages(0.01, 0.03),
        fa.outages(1e4, 1e3),
        fa.Channel([[-1, 1], [0.2, -0.2]], speeds=[0, 1]),
        THREE,
    ],
)
def test_zero_wait_has_the_means_of_the_balance_equations(channel, loss):
    server = fa.Server(1.3, loss, channel=channel)
    for engine in ("sparse", "reduced"):
        solution = fa.solve(fa.System([server]), engine)
        found = solution.aoi.mean(), solution.peak.mean(), solution.delivery_rate
        assert found == pytest.approx(zero_wait_on(server), rel=1e-9)


def test_outages_that_pause_an_exponential_server_only_stretch_its_service():
    """Each service ends while the link is up, so the stretched times are independent."""
    rate, up, down = 1.3, 5, 2
    stretched = fa.PhaseType([1, 0], [[-rate - 1 / up, 1 / up], [1 / down, -1 / down]])
    plain = fa.Server(rate * up / (up + down), service=stretched)
    assert_same_laws(fa.solve(fa.System([fa.Server(rate, channel=fa.outages(up, down))])), fa.solve(fa.System([plain])))


@pytest.mark.parametrize("k", [1, 20, math.inf])
def test_a_channel_whose_conditions_are_alike_is_a_plain_server(k):
    alike = fa.Channel(THREE.generator, speeds=[1.5] * 3, losses=[0.2] * 3)
    system = fa.System([fa.Server(1, 0.5, fa.Erlang(2), alike), 0.4], 0.7, k)
    assert_same_laws(fa.solve(system), fa.solve(system.replace(servers=[fa.Server(1.5, 0.6, fa.Erlang(2)), 0.4])))


def test_servers_are_ranked_by_their_rates_and_not_by_their_channels():
    slowed = fa.Server(1, channel=fa.Channel([[0]], speeds=[0.1]))
    first_listed = fa.System((0.1, 0.5), 2.0, dispatch=lambda view: sorted(view.idle)[:1])
    assert_same_laws(fa.solve(fa.System([slowed, 0.5], 2.0)), fa.solve(first_listed))


def test_a_channel_that_flickers_is_a_slower_server():
    flickering = fa.System([fa.Server(1, channel=fa.outages(3e-7, 1e-7)), 0.5], 0.6, k=5)
    for law, limit in zip(laws(fa.solve(flickering)), laws(fa.solve(fa.System((0.75, 0.5), 0.6, k=5))), strict=True):
        assert law.moment(2) == pytest.approx(limit.moment(2), rel=1e-6)


def test_the_tail_of_a_timer_that_replaces_its_packet_follows_from_the_channel_alone():
    """The age is over x if no packet sent in the last x has arrived."""
    rate, period = 1.3, 0.8
    generator, ends = np.array(THREE.generator), rate * np.array(THREE.speeds)
    # By condition: with the packet in service, and with it lost.
    moves = np.block([[generator - np.diag(ends), np.diag(ends * THREE.losses)], [np.zeros((3, 3)), generator]])

    def no_delivery_for(time):
        return linalg.expm(moves * time)[:3] @ np.vstack([np.eye(3)] * 2)

    def sf(periods):
        nodes, weights = np.polynomial.legendre.leggauss(20)
        last = sum(w / 2 * no_delivery_for(period * (x + 1) / 2) for x, w in zip(nodes, weights, strict=True))
        return (shares_of_time(generator) @ np.linalg.matrix_power(no_delivery_for(period), periods - 1) @ last).sum()

    system = fa.System([fa.Server(rate, channel=THREE)], period, dispatch="replace_oldest", periodic=True)
    periods = np.array([1, 2, 5, 20, 35])
    np.testing.assert_allclose(fa.solve(system).aoi.sf(period * periods), [sf(n) for n in periods], rtol=1e-6)


def test_outages_are_one_up_condition_and_a_row_of_down_ones():
    by_hand = fa.Channel([[-0.25, 0.25, 0], [0, -1, 1], [1, 0, -1]], [1, 0.5, 0.5], [0, 0.1, 0.1])
    assert fa.outages(up=4, down=2, order=2, speed=0.5, loss=0.1) == by_hand


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[-1, 1], [0, 0]],), "reducible: condition 1 never leads back"),
        (([[-1, 1, 0], [1, -1, 0], [1, 0, -1]],), "reducible: condition 2 is never reached"),
        (([[0, 0], [0, 0]],), "reducible"),
        (([[-1, 1], [1, -1]], [0, 0]), r"never serves.*\[0.0, 0.0\]"),
        (([[-1, 1], [1, -1]], None, [1, 1]), "never serves"),
        (([[-1, 1], [1, -1]], [1, 0], [1, 0]), "never serves"),
        (([[0.9, 0.1], [0.5, 0.5]],), "generator"),
        (([[-1, 1], [2, -1]],), "row 1 of generator sums to 1"),
        (([[1, -1], [1, -1]],), "generator"),
        (([[-1, math.nan], [1, -1]],), "generator"),
        (([[-math.inf, math.inf], [1, -1]],), "generator"),
        (([[-1, 1]],), "square"),
        (([],), "square"),
        (([[-1, 1], [1, -1]], [1]), "speeds has shape"),
        (([[-1, 1], [1, -1]], [1, -0.5]), r"speeds\[1\] is -0.5"),
        (([[-1, 1], [1, -1]], [math.inf, 1]), r"speeds\[0\] is inf"),
        (([[-1, 1], [1, -1]], None, [0, 1.5]), r"losses\[1\] is 1.5"),
        (([[-1, 1], [1, -1]], None, [math.nan, 0]), r"losses\[0\] is nan"),
    ],
)
def test_a_bad_channel_is_refused_with_what_is_wrong(arguments, message):
    with pytest.raises(ValueError, match=message):
        fa.Channel(*arguments)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[(name, value) for name in ("up", "down") for value in (0, -1, math.inf, math.nan)],
        *[("order", 0), ("order", 1.5), ("order", 10**6), ("speed", -1), ("speed", math.nan), ("loss", 1.5)],
    ],
)
def test_bad_outages_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        fa.outages(**{"up": 8, "down": 2, name: value})


def test_a_bare_matrix_is_no_channel():
    with pytest.raises(TypeError, match=r"Channel\(generator\)"):
        fa.Server(1, channel=[[-1, 1], [1, -1]])


@pytest.mark.parametrize("engine", ["sparse", "reduced"])
def test_a_sweep_of_up_and_down_times_equals_solves_of_such_outages(engine):
    def system(up, down):
        return fa.System([0.5, fa.Server(1, channel=fa.outages(up, down, 2, 0.1, 0.3))], 0.6, k=4)

    swept = fa.sweep(system(1, 1), {"up2": [2, 30], "down2": [0.1, 3]}, ["aoi_mean", "peak_p99"], engine=engine)
    for up, down in ((2, 0.1), (2, 3), (30, 0.1), (30, 3)):
        found, alone = swept.sel(up2=up, down2=down), fa.solve(system(up, down))
        assert found["aoi_mean"].item() == pytest.approx(alone.aoi.mean(), rel=1e-10)
        assert found["peak_p99"].item() == pytest.approx(alone.peak.ppf(0.99), rel=1e-7)


def test_up_and_down_rescale_the_rates_of_any_channel():
    shares = shares_of_time(THREE.generator)
    up, down = 2.0, 2.0 * shares[1:].sum() / shares[0]
    scaled = fa.Channel(np.array(THREE.generator) * [[up / 7], [down / 3], [down / 3]], THREE.speeds, THREE.losses)
    system, expected = fa.System([fa.Server(1, channel=THREE)]), zero_wait_on(fa.Server(1, channel=scaled))[0]
    assert fa.solve(system.replace(up1=7, down1=3)).aoi.mean() == pytest.approx(expected, rel=1e-10)
    swept = fa.sweep(system, {"up1": [up, 7], "down1": [down, 3]})["aoi_mean"].values
    assert swept.diagonal() == pytest.approx([zero_wait_on(system.servers[0])[0], expected], rel=1e-10)


def test_a_sweep_gives_a_plain_server_outages_and_takes_them_away():
    plain = PAIR.replace(servers=(1, 0.5))
    never, sometimes = fa.solve(plain).aoi.mean(), fa.solve(PAIR).aoi.mean()
    for base in (plain, PAIR):
        swept = fa.sweep(base, {"up1": [8, math.inf], "down1": [0, 2]})
        np.testing.assert_allclose(swept["aoi_mean"], [[never, sometimes], [never, never]], rtol=1e-10)


@pytest.mark.parametrize(
    ("axes", "message"),
    [({"up2": [5]}, "both up and down"), ({"down1": [1, -1]}, "down1"), ({"up1": [0]}, "up1"), ({"up3": [1]}, "up3")],
)
def test_a_bad_axis_of_outages_is_refused(axes, message):
    with pytest.raises(ValueError, match=message):
        fa.sweep(PAIR, axes)


def test_a_table_of_points_gives_outages(folder):
    (folder / "points.csv").write_text("mu1,up1,down1\n1.3,8,2\n0.7,3,0.5\n")
    expected = [
        zero_wait_on(fa.Server(mu, channel=fa.outages(*times)))[0] for mu, *times in ((1.3, 8, 2), (0.7, 3, 0.5))
    ]
    assert fa.sweep(fa.System([1]), "points.csv")["aoi_mean"].values == pytest.approx(expected, rel=1e-10)


def test_a_system_file_states_outages_or_a_whole_channel(folder):
    (folder / "links.toml").write_text(
        "[[servers]]\nrate = 1\nup = 8\ndown = 2\n[[servers]]\nrate = 0.5\n"
        "[servers.channel]\ngenerator = [[-1, 1], [3, -3]]\nlosses = [0, 0.5]\n"
    )
    bursty = fa.Server(0.5, channel=fa.Channel([[-1, 1], [3, -3]], losses=[0, 0.5]))
    assert fa.load("links.toml") == fa.System([PAIR.servers[0], bursty])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("up = 8", "server 1.*both up and down"),
        ("up = 8\ndown = -2", "server 1.*down"),
        ("[servers.channel]\nspeeds = [1, 0]", "server 1.*no generator"),
        ("[servers.channel]\ngenerator = [[-1, 1], [0, 0]]", "server 1.*reducible"),
        ("[servers.channel]\ngenerator = [[-1, 1], [1, -1]]\nspeed = [1, 0]", "'speed' on line 5.*'speeds'"),
    ],
)
def test_a_bad_channel_in_a_file_is_refused_with_its_place(lines, message, folder):
    (folder / "links.toml").write_text(f"[[servers]]\nrate = 1\n{lines}\n")
    with pytest.raises(ValueError, match=message):
        fa.load("links.toml")


def test_a_chain_has_a_label_for_each_condition_and_gives_the_mean_by_plain_algebra():
    server = fa.Server(1.3, channel=THREE)
    chain = fa.build_chain(fa.System([server]))
    assert len(set(chain.labels)) == len(chain.initial)
    inverse = np.linalg.inv(-chain.generator.toarray())
    visits = chain.initial @ inverse
    assert visits @ inverse @ chain.aoi_states / (visits @ chain.aoi_states) == pytest.approx(zero_wait_on(server)[0])


@pytest.mark.parametrize("options", ["--up 8 --vary down1=0,2", "--down 2 --vary up1=inf,8"])
def test_a_sweep_command_takes_one_of_up_and_down_from_its_axis(options):
    exact = zero_wait_on(fa.Server(1.3, channel=fa.outages(8, 2)))[0]
    assert cli_json(f"sweep --mu 1.3 {options}")["aoi_mean"] == pytest.approx([2 / 1.3, exact], rel=1e-10)
