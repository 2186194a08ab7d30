"""The distributions of one system from its `delay_line`."""

import math
from functools import partial

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines.network import Equations, row
from fastaoi.engines.protocols import AGREEMENT
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse import delay_line
from fastaoi.engines.sparse.delay_line import Line
from fastaoi.engines.sparse.uniformization import ABOVE, BELOW, USE_REDUCED, Uniformized, terms_of
from fastaoi.errors import LimitError
from fastaoi.jit.lanes import WIDTH

MAX_STEPS = 2e7
"""The sequence of one law takes 24 bytes a step."""
_LONGEST_FREEZE = 500  # mean jumps of the servers. The first tap, about exp(-500), must not underflow
_MAX_BYTES = 2e9
_MAX_SECONDS = 200
_SLICE_SECONDS = 0.02  # between checks for Ctrl-C


def seconds_per_line_step(equations: Equations) -> Floats:
    """For each system. It is inf unless k is finite, the freeze is short enough and the line fits in memory."""
    network, (k, a) = equations.network, equations.jump_rates()
    with np.errstate(invalid="ignore"):
        flows, taps = len(network.flow_edges), delay_line.most_taps(a, np.maximum(k, 1.0))
        floats = 3 * len(network.states) * (k + taps + 100) + flows * taps
        fits = (k < math.inf) & ((k == 0) | (a <= _LONGEST_FREEZE)) & (8 * floats <= _MAX_BYTES)
    filtering = flows * taps / 3 / np.clip(k, 1, WIDTH)
    return np.where(fits, 1.5e-9 * (filtering + len(network.stays) + len(network.targets) - flows + 3), math.inf)


class DelayLine(Uniformized):
    """Each law has a line of its own. The system must have a freeze."""

    def __init__(self, solved: Solved) -> None:
        self._equations = equations = solved.equations
        (k,), (a,), (per_step,) = *equations.jump_rates(), seconds_per_line_step(equations)
        rate, most_steps = float((k + a) / equations.unit[0]), min(MAX_STEPS, _MAX_SECONDS / per_step)
        super().__init__(solved.moments, rate, most_steps, USE_REDUCED)
        self._k, self._a, self._longest_slice = int(k), float(a), int(np.clip(_SLICE_SECONDS / per_step, WIDTH, 1e6))
        self._lines: dict[int, tuple[Line, Floats]] = {}

    def sequence(self, law: int, steps: float) -> Floats:
        with self._lock:
            line, terms = self._lines.pop(law) if law in self._lines else (self._empty_line(), np.empty((3, 0)))
            terms = self._extend(terms, steps, partial(self._next_slice, law, line))
            self._lines[law] = line, terms  # only now, so that after Ctrl-C it starts anew and not in mid-slice
        return terms

    def _empty_line(self) -> Line:
        states, taps = len(self._equations.embedding.pattern.frozen), delay_line.most_taps(self._a, self._k)
        return Line.empty(self._equations.network, states, self._k, int(taps))

    def _next_slice(self, law: int, line: Line, done: int, earlier: Floats) -> Floats:
        equations, masses = self._equations, np.empty(min(1024 + self._k + done // 4, self._longest_slice))
        system = equations.embedding.pattern, equations.network, row(equations.numbers(law), 0), self._k, self._a
        left = delay_line.run(*system, line, masses)
        terms = terms_of(masses, earlier, np.array([left]))
        if not abs(terms[BELOW, -1] + terms[ABOVE, -1] - 1) <= AGREEMENT:
            raise LimitError(
                f"the uniformized sequence does not match the exact moments to {AGREEMENT:g}, so it is withheld. The "
                "moments still work. Use engine='reduced', or a lower k."
            )
        return terms
