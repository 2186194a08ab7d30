"""Results as text and as JSON."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fastaoi.model.asking import name_of
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.parameters import parameters_of
from fastaoi.model.service import Erlang
from fastaoi.model.system import System

if TYPE_CHECKING:
    from fastaoi.solution.metrics import Metric

SUMMARY = [f"{law}_{kind}" for law in ("aoi", "peak") for kind in ("mean", "std", "p50", "p90", "p99", "p99.9")]
RATES = ["generation_rate", "delivery_rate"]


def with_sources(metrics: "list[Metric]", sources: int) -> "list[Metric]":
    """The metrics, and for several sources each one's own form of them."""
    shared = [metric for metric in metrics if metric.source is None and sources > 1]
    return list(
        dict.fromkeys([*metrics, *(metric.of_source(source) for source in range(sources) for metric in shared)])
    )


def print_json(system: System | None, fields: Mapping[str, Any]) -> None:
    """Strict JSON has no inf or nan, so they become "inf" and null."""

    def strict(value: Any) -> Any:
        if isinstance(value, list):
            return [strict(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(float(value))
        return value

    record = (parameters_of(system) | {"policy": system.policy} if system else {}) | dict(fields)
    click.echo(json.dumps({name: strict(value) for name, value in record.items()}, allow_nan=False))


def print_system(system: System, *more: tuple[str, str], freeze: str | None = None) -> None:
    """The system as it was understood. `freeze` replaces the description of its freeze."""
    lines = [("Policy", system.policy)]
    for place, server in enumerate(system.servers, 1):
        shape = server.service
        if isinstance(shape, Erlang):
            service = "exponential" if shape.order == 1 else f"Erlang-{shape.order}"
        else:
            service = f"phase-type ({shape.order} phases, scv {shape.scv:.4g})"
        loss = f", loss {server.loss:.12g}" if server.loss else ""
        lines.append((f"Server {place}", f"rate {server.rate:.12g}, {service}{loss}"))
    if system.dispatch != DEFAULT:
        lines.insert(1, ("Dispatch", name_of(system.dispatch)))
    if system.arrivals:
        waiting = "one waiting place" if system.buffer else "no buffer"
        lines.append(
            ("Arrivals", f"Poisson at {', '.join(f'{rate:.12g}' for rate in system.arrivals)}, with {waiting}")
        )
    if system.shares:
        lines.append(("Sources", f"at will, in shares {', '.join(f'{share:.12g}' for share in system.shares)}"))
    length = f"mean {system.freeze:.12g}, Erlang-{system.k}" if system.k < math.inf else f"exactly {system.freeze:.12g}"
    print_lines([*lines, ("Freeze", freeze or (length if system.freeze else "none")), *more])


def print_lines(lines: Sequence[tuple[str, str]]) -> None:
    for name, text in lines:
        click.echo(f"{name:<{max(len(name) for name, _ in lines)}}  {text}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is aligned left, and the rest right."""
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    click.echo()
    for name, *cells in table:
        right = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        click.echo("   ".join((name.ljust(widths[0]), *right)).rstrip())


def figure(value: float | None, digits: int = 12) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def percent(fraction: float) -> str:
    return "-" if math.isnan(fraction) else f"{100 * fraction + 0.0:.2f} %"


def utilizations(shares: Sequence[float] | None) -> dict[str, float]:
    return {f"utilization{place}": share for place, share in enumerate(shares or (), 1)}
