"""What a search for the best freeze aims at."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from fastaoi.errors import InputError, InputTypeError
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, parse_metrics
from fastaoi.model.system import System


class Goal(NamedTuple):
    metric: Metric
    limits: tuple[tuple[Metric, float], ...] = ()
    """Metrics, each with the most that it may be."""

    @classmethod
    def parse(cls, metric: str, at_most: Any, system: System) -> "Goal":
        (objective,) = parse_metrics([metric], system)
        return cls(objective, parse_limits(at_most, system))

    @property
    def sign(self) -> int:
        """1 where less is better, and -1 where more is. Under a limit, packets are a cost."""
        return 1 if self.limits and self.metric.kind == "generation_rate" else self.metric.sign

    @property
    def metrics(self) -> list[Metric]:
        return [self.metric, *(metric for metric, _ in self.limits)]

    def limits_in_words(self) -> str:
        return ",".join(f"{metric.name}={most!r}" for metric, most in self.limits)


def parse_limits(at_most: Any, system: System | None = None) -> tuple[tuple[Metric, float], ...]:
    if not isinstance(at_most, Mapping | None):
        raise InputTypeError(
            f"at_most must map metrics to their limits, got {at_most!r:.200}. Write {{'aoi_p99': 100}}."
        )
    return tuple((parse_metrics([name], system)[0], _check_limit(name, most)) for name, most in (at_most or {}).items())


def _check_limit(name: str, most: Any) -> float:
    limit = checks.number(f"the limit on {name}", most)
    if not 0 < limit < math.inf:
        raise InputError(f"the limit on {name} must be a finite number > 0, got {limit!r}. For no limit, leave it out.")
    return limit
