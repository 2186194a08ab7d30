"""The output of `ping` on Linux, macOS and Windows, in any language that writes "ms"."""

import re
from dataclasses import dataclass, field

from fastaoi.errors import InputError

_MS = r"(?:ms\b|мс)"
# A summary writes "Average = 14ms" or "time 9012ms", with a space that a reply never has.
_REPLY = re.compile(rf"(?<=\S)([=<])([-\d.,]+)\s?{_MS}")
_SEQUENCE = re.compile(r"seq[= ](\d+)")
_HOST = re.compile(r"from (\S+?):? ")
_START = re.compile(r"^(?:\[[\d.]+\] )?ping\w*[ (]", re.IGNORECASE)
_SENT = re.compile(r"(\d+) \w+ (?:transmi|übertr)|:[^=]+= (\d+)[^=\d]+= \d+[^=\d]+= \d+")
"""Unix's count of packets transmitted, or the first of Windows' three counts: sent, received and lost."""
_FAILURE = re.compile(
    r"timed out|unreachable|failure|expired|Zeitüberschreitung|nicht erreichbar|dépassé|agotado", re.IGNORECASE
)
_SEQUENCES = 65536  # after which the numbers start again


@dataclass
class Log:
    latencies: list[float] = field(default_factory=list)
    """In milliseconds."""
    hosts: set[str] = field(default_factory=set)
    sent: int = 0
    below_the_clock: int = 0
    """Replies such as time<1ms, which count as half of that."""


@dataclass
class _Run:
    """One call of ping. A file may hold several."""

    has_start: bool = False
    replies: int = 0
    failures: int = 0
    numbers: list[int] = field(default_factory=list)

    def sent(self, by_summary: int = 0) -> int:
        """A log may lack its start or its summary, and Linux does not mention a lost packet by default."""
        seen = max(self.numbers) - min(self.numbers) + 1 if self.numbers else self.replies + self.failures
        return max(seen, self.replies, by_summary if self.has_start else 0)

    def has_restarted(self, written: int) -> bool:
        """A late reply steps back a little, and a wrap from 65535 by nearly all."""
        return bool(self.numbers) and written <= 3 and 10 < self.numbers[-1] % _SEQUENCES < _SEQUENCES - 1000

    def number(self, written: int) -> None:
        last = self.numbers[-1] if self.numbers else written
        self.numbers.append(written + round((last - written) / _SEQUENCES) * _SEQUENCES)


def is_ping_log(text: str) -> bool:
    top = [line for line in text[:20_000].splitlines() if not line.startswith("#")]
    return any(
        _REPLY.search(line) or "icmp_seq=" in line or (_START.match(line) and "byte" in line.lower()) for line in top
    )


def read_log(text: str) -> Log:
    log, run = Log(), _Run()
    for row, line in enumerate(text.splitlines(), 1):
        reply, sequence = _REPLY.search(line), _SEQUENCE.search(line)
        if line.startswith("#"):
            continue
        if sequence and run.has_restarted(int(sequence[1])):
            log.sent += run.sent()
            run = _Run()
        if sequence:
            run.number(int(sequence[1]))
        if reply:
            if "DUP!" not in line:
                log.latencies.append(_latency(reply, row))
                log.below_the_clock += reply[1] == "<"
                log.hosts.update(_HOST.findall(line))
                run.replies += 1
        elif re.search(r"\btime[=<]", line) and row <= text.count("\n"):  # the last line may just be cut short
            raise InputError(f"row {row}: {line.strip()!r:.100} has no readable time. Correct or remove it.")
        elif _START.match(line) and "statisti" not in line.lower():
            log.sent += run.sent()
            run = _Run(has_start=True)
        elif summary := _SENT.search(line):
            log.sent += run.sent(int(next(filter(None, summary.groups()))))
            run = _Run()
        elif _FAILURE.search(line):
            run.failures += 1
    log.sent += run.sent()
    return log


def _latency(reply: re.Match[str], row: int) -> float:
    if not re.fullmatch(r"\d+(?:[.,]\d+)?", reply[2]):
        raise InputError(f"row {row}: {reply[2]!r} is not a latency of 0 or more. Correct or remove it.")
    return float(reply[2].replace(",", ".")) / (2 if reply[1] == "<" else 1)
