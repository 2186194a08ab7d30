"""Tables of transitions for well-known models."""

import fastaoi as fa


def queue(places):
    """First come, first served. The state is the number of packets, and x1 is the age of the one in service."""
    arrivals = [(n, n + 1, "lam", {f"x{n + 1}": 0}) for n in range(places)]
    services = [(n + 1, n, "mu", {f"x{i}": f"x{i + 1}" for i in range(n + 1)}) for n in range(places)]
    return fa.HybridSystem(arrivals + services, {"lam": 0.8, "mu": 1})


def hops(lam, *rates):
    """Preemptive servers in a row."""
    rows = [(0, 0, rate, {f"x{(n + 1) % (len(rates) + 1)}": f"x{n}"}) for n, rate in enumerate(rates, 1)]
    return fa.HybridSystem([(0, 0, lam, {"x1": 0}), *rows])


def gossip(nodes):
    """A source updates the nodes of a ring, and each tells its two neighbours."""
    rows = [(0, 0, f"lam / {nodes}", {f"x{n}": 0}) for n in range(nodes)]
    for n in range(nodes):
        rows += [(0, 0, "gossip / 2", {f"x{n}": f"min(x{n}, x{(n + side) % nodes})"}) for side in (-1, 1)]
    return fa.HybridSystem(rows, {"lam": 1, "gossip": 2})


BLOCKING = queue(1)
