"""A system as plain data: the form of a TOML file, and of the record inside results and checkpoints."""

import json
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fastaoi.errors import InputError, did_you_mean, located
from fastaoi.files import versions
from fastaoi.files.access import check_readable, decode, read_bytes, writing
from fastaoi.model.channel import Channel, rescaled
from fastaoi.model.hybrid import HybridSystem, signature
from fastaoi.model.parameters import PARAMETERS, check_value, parameters_of, with_parameters
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang, PhaseType, Service, fit_service
from fastaoi.model.system import System

_SCALAR_KEYS = tuple(kind for kind, parameter in PARAMETERS.items() if not parameter.among)
_SOURCE_KEYS = ("arrivals", "shares", "schedule")
_SYSTEM_KEYS = ("servers", *_SCALAR_KEYS, *_SOURCE_KEYS, "format_version")
_MAX_BYTES = 1e8
_SHAPE_KEYS = ("order", "scv", "initial", "generator")
_SERVER_KEYS = ("rate", "loss", *_SHAPE_KEYS, "up", "down", "channel")
_CHANNEL_KEYS = ("generator", "speeds", "losses")
_SYNONYMS = {"mu": "rate", "lambda": "freeze_rate", "service": "order", "rule": "dispatch", "arrival_rates": "arrivals"}


def read_system(path: Path) -> System:
    check_readable(path)
    with located(path):
        return read_toml(path)


def read_toml(path: Path) -> System:
    text = re.sub(r"\r\n?", "\n", decode(read_bytes(path, _MAX_BYTES)))
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}. Correct that line.") from None
    return from_data(data, text)


def write_system(system: System, target: Path, force: bool) -> None:
    """Our numbers, words and lists are spelled in TOML as they are in JSON. tomli-w would give each number a line."""

    def lines(entries: Mapping[str, Any]) -> str:
        text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in entries.items())
        return text.replace("[[", "[\n    [").replace("], [", "],\n    [").replace("]]", "],\n]")

    data: dict[str, Any] = {"format_version": versions.of_system(system)} | to_data(system)
    servers = ""
    for server in data.pop("servers"):
        channel = server.pop("channel", None)
        servers += f"\n[[servers]]\n{lines(server)}" + (f"\n[servers.channel]\n{lines(channel)}" if channel else "")
    with writing(target, force) as path:
        path.write_text(lines(data) + servers, encoding="utf-8")


def from_data(data: Mapping[str, Any], text: str = "") -> System:
    """`text` is the file that the data came from, in which an unknown key is looked up."""
    _check_keys(data, _SYSTEM_KEYS, text)
    versions.check_version(data.get("format_version", 1), versions.SYSTEM, "the system")
    if not isinstance(data.get("servers"), list):
        raise InputError("there is no list of servers. Start each with a line [[servers]], followed by its rate.")
    servers = []
    for place, entry in enumerate(data["servers"], 1):
        with located(f"server {place}"):
            servers.append(_server(entry if isinstance(entry, dict) else {"rate": entry}, text))
    scalars = {key: math.inf if data[key] == "inf" else data[key] for key in _SCALAR_KEYS if key in data}
    return with_parameters(System(servers, **{key: data[key] for key in _SOURCE_KEYS if key in data}), scalars)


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
    _check_keys(entry, _SERVER_KEYS, text)
    if "rate" not in entry:
        raise InputError("rate is missing. Add a line such as rate = 1.0.")
    return Server(entry["rate"], entry.get("loss", 0.0), _service(entry), _channel(entry, text))


def _channel(entry: Mapping[str, Any], text: str) -> Channel | None:
    """`up` and `down` give plain outages, or rescale a channel."""
    channel = None
    if (table := entry.get("channel")) is not None:
        if not isinstance(table, dict) or "generator" not in table:
            raise InputError("the channel has no generator. Give it one below a line [servers.channel].")
        _check_keys(table, _CHANNEL_KEYS, text)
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
    if (key := next((key for key in data if key not in known), None)) is not None:
        is_misplaced, spelling = key in _SYSTEM_KEYS, _SYNONYMS.get(key, key.lower())
        hint = " Move it above the first [[servers]]." if is_misplaced else did_you_mean(spelling, known)
        written = re.search(rf"^[^#\n]*?\b{re.escape(key)}\b[\"']?\s*[=\]]", text, re.MULTILINE)
        line = f" on line {len(text[: written.end()].splitlines())}" if written else ""
        raise InputError(f"unknown key {key!r}{line}.{hint} The keys here are {', '.join(known)}.")
