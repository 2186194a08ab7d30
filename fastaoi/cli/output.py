"""Results as text and as JSON."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.parameters import parameters_of
from fastaoi.model.system import System
from fastaoi.reports import Report


def print_json(system: System | HybridSystem | None, fields: Mapping[str, Any]) -> None:
    """Strict JSON has no inf or nan, so they become "inf" and null."""

    def strict(value: Any) -> Any:
        if isinstance(value, list):
            return [strict(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        return value

    policy = {"policy": system.policy} if isinstance(system, System) else {}
    record = (parameters_of(system) if system else {}) | policy | dict(fields)
    if isinstance(system, System) and system.schedule:
        record["schedule"] = list(system.schedule)
    click.echo(json.dumps({name: strict(value) for name, value in record.items()}, allow_nan=False))


def print_report(report: Report) -> None:
    """Without its notes, which belong on stderr."""
    click.echo(report._replace(notes=()).as_text())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    click.echo(f"\n{Report([], header, list(rows)).as_text()}")


def utilizations(shares: Sequence[float] | None) -> dict[str, float]:
    return {f"utilization{place}": share for place, share in enumerate(shares or (), 1)}


def with_ends(measured: Mapping[str, Sequence[float]]) -> dict[str, float]:
    ends = ("", "_low", "_high")
    return {name + end: value for name, three in measured.items() for end, value in zip(ends, three, strict=True)}
