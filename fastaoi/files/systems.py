"""Models in files: a system in TOML, a table of transitions in CSV or xlsx, and the record of either in a result."""

import json
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fastaoi.errors import InputError, did_you_mean, explained, located
from fastaoi.files import formats
from fastaoi.files.access import decode, read_bytes, writing
from fastaoi.files.cells import decimal_marks, parse_number
from fastaoi.files.tables import FENCE, as_list, read_table, text_of
from fastaoi.model.channel import Channel, rescaled
from fastaoi.model.hybrid import HybridSystem, signature
from fastaoi.model.parameters import PARAMETERS, check_value, parameters_of, with_parameters
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang, PhaseType, Service, fit_service
from fastaoi.model.system import System

_SCALAR_KEYS = tuple(kind for kind, parameter in PARAMETERS.items() if not parameter.among)
_SOURCE_KEYS = ("arrivals", "shares", "schedule")
_SYSTEM_KEYS = ("servers", *_SCALAR_KEYS, *_SOURCE_KEYS, "format_version")
_SHAPE_KEYS = ("order", "scv", "initial", "generator")
_SYNONYMS = {"mu": "rate", "lambda": "freeze_rate", "service": "order", "rule": "dispatch", "arrival_rates": "arrivals"}
_COLUMNS = ("from", "to", "rate", "reset")
_COMMA = "\uff0c"  # hides the commas of min(x0, x1) from the CSV reader, since people type it with no quotes
_SIGNS = str.maketrans(f"−×·\u00a0；{_COMMA}", "-** ;,")


def read_toml(path: Path) -> System:
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path, most_bytes=1e8)))
    with explained("this is not valid TOML", "Correct that line.", tomllib.TOMLDecodeError):
        data = tomllib.loads(text)
    _check_keys(data, _SYSTEM_KEYS, text)
    formats.check_version(data.get("format_version", 1), formats.SYSTEM, "the system")
    if not isinstance(data.get("servers"), list):
        raise InputError("there is no list of servers. Start each with a line [[servers]], followed by its rate.")
    servers = []
    for place, entry in enumerate(data["servers"], 1):
        with located(f"server {place}"):
            servers.append(_server(entry if isinstance(entry, dict) else {"rate": entry}, text))
    scalars = {key: math.inf if data[key] == "inf" else data[key] for key in _SCALAR_KEYS if key in data}
    return with_parameters(System(servers, **{key: data[key] for key in _SOURCE_KEYS if key in data}), scalars)


def write_system(system: System, target: Path, force: bool) -> None:
    """Our numbers, words and lists are spelled in TOML as they are in JSON. tomli-w would give each number a line."""

    def lines(entries: Mapping[str, Any]) -> str:
        text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in entries.items())
        return text.replace("[[", "[\n    [").replace("], [", "],\n    [").replace("]]", "],\n]")

    data: dict[str, Any] = {"format_version": formats.version_for(system, parameters_of(system))} | to_data(system)
    servers = ""
    for server in data.pop("servers"):
        channel = server.pop("channel", None)
        servers += f"\n[[servers]]\n{lines(server)}" + (f"\n[servers.channel]\n{lines(channel)}" if channel else "")
    with writing(target, force) as path:
        path.write_text(lines(data) + servers, encoding="utf-8")


def to_data(system: System | HybridSystem) -> dict[str, Any]:
    """Data that strict JSON can hold."""
    if isinstance(system, HybridSystem):
        return {"table": signature(system)} | vars(system) | {"transitions": [*map(list, system.transitions)]}
    servers = [
        {"rate": server.rate, "loss": server.loss, **_fields_as_lists(server.service)}
        | ({"channel": _fields_as_lists(server.channel)} if server.channel else {})
        for server in system.servers
    ]
    policy = {
        key: "inf" if value == math.inf else value
        for key, value in parameters_of(system).items()
        if key in _SCALAR_KEYS
    }
    sources = {key: list(getattr(system, key)) for key in _SOURCE_KEYS if getattr(system, key)}
    return {"servers": servers} | policy | sources


def _fields_as_lists(part: Service | Channel) -> dict[str, Any]:
    return {field.name: np.asarray(getattr(part, field.name)).tolist() for field in fields(part)}


def _server(entry: Mapping[str, Any], text: str) -> Server:
    _check_keys(entry, ("rate", "loss", *_SHAPE_KEYS, "up", "down", "channel"), text)
    if "rate" not in entry:
        raise InputError("rate is missing. Add a line such as rate = 1.0.")
    return Server(entry["rate"], entry.get("loss", 0.0), _service(entry), _channel(entry, text))


def _channel(entry: Mapping[str, Any], text: str) -> Channel | None:
    """`up` and `down` give plain outages, or rescale a channel."""
    channel = None
    if (table := entry.get("channel")) is not None:
        if not isinstance(table, dict) or "generator" not in table:
            raise InputError("the channel has no generator. Give it one below a line [servers.channel].")
        _check_keys(table, ("generator", "speeds", "losses"), text)
        channel = Channel(**table)
    up, down = (check_value(f"{key}1", entry[key]) if key in entry else None for key in ("up", "down"))
    return channel if up is None and down is None else rescaled(channel, up, down)


def _service(entry: Mapping[str, Any]) -> Service:
    given = [key for key in _SHAPE_KEYS if key in entry]
    if given in ([], ["order"]):
        return Erlang(entry.get("order", 1))
    if given == ["scv"]:
        return fit_service(entry["scv"])
    if given == ["initial", "generator"]:
        return PhaseType(entry["initial"], entry["generator"])
    raise InputError(f"the service has {' and '.join(given)}. Give order, or scv, or both initial and generator.")


def _check_keys(data: Mapping[str, Any], known: tuple[str, ...], text: str) -> None:
    """`text` is the whole file, in which an unknown key is looked up."""
    if (key := next((key for key in data if key not in known), None)) is not None:
        is_misplaced, spelling = key in _SYSTEM_KEYS, _SYNONYMS.get(key, key.lower())
        hint = " Move it above the first [[servers]]." if is_misplaced else did_you_mean(spelling, known)
        written = re.search(rf"^[^#\n]*?\b{re.escape(key)}\b[\"']?\s*[=\]]", text, re.MULTILINE)
        line = f" on line {len(text[: written.end()].splitlines())}" if written else ""
        raise InputError(f"unknown key {key!r}{line}.{hint} The keys here are {', '.join(known)}.")


def read_transitions(path: Path) -> dict[int, tuple[Any, ...]]:
    """The rows for `HybridSystem`, by their numbers in the file. Other columns are notes."""
    cells = read_table(path, _column_of, most_bytes=2e7, mend=_as_csv)
    names = list(map(_column_of, cells.header))
    if faulty := [name for name in _COLUMNS if names.count(name) != 1]:
        raise InputError(f"it has no single column {faulty[0]!r}. Start with the header from,to,rate,resets.")
    columns = [[text_of(cell).translate(_SIGNS) for cell in as_list(column)] for column in cells.columns]
    marks, rows = decimal_marks(columns[names.index("rate")], cells.mark), {}
    for number, *row in zip(cells.rows, *columns, strict=True):
        origin, target, rate, resets = (row[names.index(name)] for name in _COLUMNS)
        with located(f"row {number}"):
            if any(re.fullmatch(r"\w+ *= *(\w+|min\(.*\))", cell) for cell in row[names.index("reset") + 1 :]):
                raise InputError("a reset stands after the column of resets. Put quotes around all of the row's.")
            if not row[0].startswith("# "):
                rows[number] = _state(origin), _state(target), _rate(rate, marks), resets.removeprefix("-")
    return rows


def _as_csv(text: str) -> str:
    """A table that was pasted from Markdown loses its fences."""
    return re.sub(r"(?i)min *\([\w ,]*\)", lambda least: least[0].replace(",", _COMMA), re.sub(FENCE, "", text))


def _column_of(title: str) -> str | None:
    name = title.strip("\"' \u00a0").casefold().removesuffix("s")
    return name if name in _COLUMNS else None


def _state(text: str) -> int | str:
    """A name such as 01 stays a text."""
    return int(float(text)) if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.0+)?(E\+00)?", text) else text


def _rate(text: str, marks: set[str]) -> float | str:
    """In arithmetic, a comma is a decimal mark unless it could be grouping thousands."""
    if re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?", text):
        return parse_number(text, marks)
    return re.sub(r"(?<=[0-9]),(?![0-9]{3}\b)(?=[0-9])", ".", text)
