"""Made-up logs of a link with known outages, probed at even intervals. Times are in milliseconds."""

import numpy as np

import fastaoi as fa


def link(seed, probes=20_000, interval=10.0, up=2000.0, down=150.0, base=14.0, loses=False):
    """Outages are Erlang-3. A probe that is sent in one waits for its end, or with `loses` is lost."""
    random, times = np.random.default_rng(seed), interval * np.arange(probes)
    count = int(2 * times[-1] / up) + 20
    edges = np.column_stack((random.exponential(up, count), random.gamma(3, down / 3, count))).ravel().cumsum()
    spell = np.searchsorted(edges, times)
    waits = np.where(spell % 2, np.nan if loses else edges[spell] - times, 0)
    return fa.Trace(base + random.gamma(3, 2, probes) + waits, times)


def write(trace, path):
    rows = (
        f"{time:.3f},{'timeout' if np.isnan(rtt) else f'{rtt:.4f}'}\n"
        for time, rtt in zip(trace.times, trace.latencies, strict=True)
    )
    path.write_text("sent_ms,rtt_ms\n" + "".join(rows))
