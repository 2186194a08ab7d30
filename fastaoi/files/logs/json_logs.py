"""The JSON of RIPE Atlas and irtt, and the reports that hold no probes."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError
from fastaoi.files.logs import clocks
from fastaoi.files.logs.found import Found, choose_link

_JSON = re.compile(r'\s*(?:\[\s*)?\{\s*"')
_MTR = re.compile(r'Loss% +Snt\b|^Mtr_Version,|<MTR |"mtr" *: *\{|WinMTR statistics', re.MULTILINE)
_SPACE = re.compile(r"\s*")


def refuse_mtr(top: str) -> None:
    if _MTR.search(re.sub(r"(?m)^#.*", "", top)):
        raise InputError(
            "this is a report of mtr, which holds only summaries of each hop. Log each probe, as with ping -D."
        )


def is_json(text: str) -> bool:
    return bool(_JSON.match(text))


def read_json(text: str, link: str | None) -> Found:
    records = list(_records(text))
    try:
        if "round_trips" in records[0]:
            return _irtt(records)
        if "prb_id" in records[0]:
            return _atlas(records, link)
    except (KeyError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"this JSON is not as irtt or RIPE Atlas writes it ({error!r}). Export it again.") from None
    raise InputError(
        f"this is JSON with the keys {', '.join(map(repr, records[0])):.200}. Only that of RIPE Atlas and irtt is "
        "read. Save the probes as a table, with columns such as sent_ms,rtt_ms."
    )


def _records(text: str) -> Iterator[Any]:
    """Of one object, a list of them, or one after another."""
    decoder, place, text = json.JSONDecoder(), 0, text.rstrip()
    while place < len(text):
        try:
            value, place = decoder.raw_decode(text, _SPACE.match(text, place).end())  # type: ignore[union-attr]
        except json.JSONDecodeError as error:
            raise InputError(f"row {error.lineno}: the JSON is damaged ({error.msg}). Export it again.") from None
        yield from value if isinstance(value, list) else [value]


def _irtt(records: list[Any]) -> Found:
    trips = [trip for record in records for trip in record["round_trips"] or ()]
    latencies = [trip["delay"].get("rtt", math.nan) / 1e6 for trip in trips]
    sent = [trip["timestamps"]["client"]["send"] for trip in trips]
    # The monotonic clock is never set back, but it starts anew with each run.
    clock = "monotonic" if len(records) == 1 and all("monotonic" in stamp for stamp in sent) else "wall"
    return _found("the JSON of irtt", latencies, [(stamp[clock] - sent[0][clock]) / 1e6 for stamp in sent])._replace(
        epoch=sent[0]["wall"] / 1e9
    )


def _atlas(records: list[Any], link: str | None) -> Found:
    if kinds := {record.get("type", "ping") for record in records} - {"ping"}:
        raise InputError(f"this is a {kinds.pop()} measurement of RIPE Atlas. Only its pings are read.")
    has_targets = len({record.get("msm_id") for record in records}) > 1
    names = [f"{record['prb_id']}/{record['msm_id']}" if has_targets else str(record["prb_id"]) for record in records]
    chosen = choose_link(dict.fromkeys(names), link, "RIPE Atlas probes")
    own = sorted((r for r, name in zip(records, names, strict=True) if name == chosen), key=lambda r: r["timestamp"])
    bursts = [[item for item in record["result"] if not item.keys() & {"dup", "late"}] for record in own]
    latencies = [item.get("rtt", math.nan) * 1.0 for burst in bursts for item in burst]
    if all(len(burst) == 1 for burst in bursts):
        start = own[0]["timestamp"]
        times = [clocks.convert(1.0 * r["timestamp"] - start, clocks.epoch_unit(start) or "s", "ms") for r in own]
        return _found("the JSON of RIPE Atlas", latencies, times)._replace(
            epoch=clocks.convert(start, clocks.epoch_unit(start) or "s", "s")
        )
    progress.notice("RIPE Atlas stamps each burst of pings, and not each ping, so the log has no times.")
    return _found("the JSON of RIPE Atlas", latencies, None)


def _found(form: str, latencies: list[float], times: list[float] | None) -> Found:
    values = np.array(latencies, float)
    samples = values[~np.isnan(values)]
    loss = 1 - len(samples) / max(len(values), 1)
    return Found(form, values, samples, loss, None if times is None else np.array(times), "its stamps of sending")
