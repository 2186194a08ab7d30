"""A model as a table of transitions and resets: a stochastic hybrid system (Yates and Kaul, arXiv 1608.08622)."""

from __future__ import annotations

import ast
import hashlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError, LimitError, did_you_mean, located
from fastaoi.model import checks

NAME = r"(?<![\w.])[^\W\d]\w*"
"""Of a parameter or an age. It does not match the e3 of 1e3."""
TABLE = "fastaoi_table"
"""The column and the attribute in which a result holds its table's `signature`."""
MAX_SIZE, MAX_AGES = 250_000, 4000
_CANCELLED = 1e-12  # rounding leaves 1 - 0.9 - 0.1 just below 0, and 1 - 0.7 - 0.3 just above


class Transition(NamedTuple):
    """A checked row. Its resets are written as in a file: "x0=min(x0, x1); x1=0"."""

    origin: int | str
    target: int | str
    rate: float | str
    resets: str


@dataclass(frozen=True, init=False, repr=False)
class HybridSystem:
    """A finite Markov chain, ages that grow at rate 1, and a table of what each transition does to them.

    Parameters
    ----------
    transitions
        Rows of (from, to, rate, resets). A state is an integer or a text. A rate is a number, or arithmetic on
        parameters. Resets act at once, as in {"x0": "min(x0, x1)", "x1": 0, "x2": "x1"} or "x0=x1; x1=0".
    parameters
        The value of each name in the rates.
    monitor
        The age that is the AoI.

    Examples
    --------
    >>> hop = fa.HybridSystem([(0, 0, "lam", {"x1": 0}), (0, 0, "mu", {"x0": "x1"})], {"lam": 1, "mu": 2})
    >>> fa.solve(hop).aoi.mean()
    1.5
    """

    transitions: tuple[Transition, ...]
    parameters: dict[str, float] = field(hash=False)
    monitor: str

    def __init__(self, transitions: Any, parameters: Mapping[str, float] | None = None, monitor: str = "x0") -> None:
        if not (isinstance(transitions, Iterable) and isinstance(parameters, Mapping | None)):
            raise InputTypeError('a table takes rows and a dict, as in [(0, 0, "lam", {"x0": 0})], {"lam": 1}.')
        values = {_name(name): checks.number(name, value) for name, value in (parameters or {}).items()}
        rows, size = {}, 0
        # A file's reader gives each row with its number.
        for number, row in transitions.items() if isinstance(transitions, Mapping) else enumerate(transitions, 1):
            with located(f"row {number}"):
                rows[number] = _check_row(row, values)
            if (size := size + 1 + rows[number].resets.count("=")) > MAX_SIZE:
                raise LimitError(f"this table is past the limit of {MAX_SIZE:,} rows and resets. Use a smaller model.")
        _check_ages(rows, _name(monitor))
        vars(self).update(transitions=tuple(rows.values()), parameters=values, monitor=monitor)  # it is frozen
        _check_states(rows)

    def __repr__(self) -> str:
        return f"<HybridSystem {signature(self)} with {len(self.transitions):,} rows>"

    def replace(self, **parameters: float) -> HybridSystem:
        """Return a copy with other values of some parameters."""
        check_known(parameters, self.parameters)
        return HybridSystem(self.transitions, self.parameters | parameters, self.monitor)


def signature(table: HybridSystem) -> str:
    """A hash of the rows and the monitor, and the names of the parameters: table-3fa9c1d27b60(lam, mu)."""
    digest = hashlib.sha256(repr([*map(tuple, table.transitions), table.monitor]).encode()).hexdigest()
    return f"table-{digest[:12]}({', '.join(sorted(table.parameters))})"


def parameters_in(signature: str) -> list[str]:
    return re.findall(NAME, signature.partition("(")[2])


def names_in(rows: Iterable[Sequence[Any]]) -> list[str]:
    """The parameters that the rates of some rows use."""
    return list(dict.fromkeys(name for row in rows for name in re.findall(NAME, str(row[2]))))


def check_known(names: Iterable[object], known: Collection[str]) -> None:
    for name in (str(name) for name in names if name not in known):
        raise InputError(
            f"unknown parameter {name!r}.{did_you_mean(name, known, 0.5)} Those known are {list(known)}. Each name "
            "in a rate needs a value, as in parameters={'lam': 1} (--set lam=1)."
        )


def table_rates(table: HybridSystem, columns: Mapping[str, Floats], size: int = 1) -> Floats:
    """By point and row, where some parameters have a column of values."""
    values, known = table.parameters | dict(columns), dict[object, Floats]()
    for row in table.transitions:
        if row.rate not in known:
            with located(f"the row from {row.origin!r} to {row.target!r}"):
                known[row.rate] = np.broadcast_to(_rates_at(row.rate, values), size)
    return np.column_stack([known[row.rate] for row in table.transitions])


def _rates_at(rate: object, values: Mapping[str, Any]) -> Floats:
    """The values of a rate, given a number or an array for each parameter."""
    names = list(dict.fromkeys(re.findall(NAME, rate))) if isinstance(rate, str) else []
    try:
        tree: ast.expr = ast.Constant(rate if isinstance(rate, float) else None)
        if isinstance(rate, str) and "#" not in rate:  # names become numbered, since Python reserves `lambda`
            tree = ast.parse(re.sub(NAME, lambda name: f"p{names.index(name[0])}", rate), mode="eval").body
        with np.errstate(all="ignore"):
            rates = np.asarray(_evaluate(tree, [values.get(name, np.nan) for name in names]), float)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f"cannot read the rate {rate!r:.100}. Use numbers, parameters, + - * / ** and brackets, as in 'p * mu'."
        ) from None
    check_known(names, values)
    if (point := checks.first(~((rates >= 0) & (rates < np.inf)))) is not None:
        where = "".join(f", at {name}={np.broadcast_to(values[name], rates.shape).flat[point]:g}" for name in names)
        raise InputError(f"the rate {rate!r} is {rates.flat[point]:g}{where}. It must be finite, and not negative.")
    return rates


def _evaluate(tree: ast.expr, values: Sequence[Any]) -> Any:
    match tree:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name):
            return values[int(name[1:])]
        case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
            return _evaluate(operand, values) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](_evaluate(left, values), _evaluate(right, values))
    raise SyntaxError


def _add(left: Any, right: Any) -> Any:
    return np.where(np.abs(left + right) < _CANCELLED * np.abs(left), 0.0, left + right)


_OPERATORS: dict = {
    ast.Add: _add,
    ast.Sub: lambda left, right: _add(left, -right),
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}


def parse_resets(resets: Any) -> dict[str, list[str]]:
    """For each age that is reset, the ages whose least it becomes. A reset to 0 has none."""
    if isinstance(resets, str):
        pairs = [part.partition("=")[::2] for part in re.split(r"[;\n]|,(?![^(]*\))", resets) if part.strip()]
    elif isinstance(resets, Mapping):
        pairs = list(resets.items())
    else:
        raise InputError(f"cannot read the resets {resets!r:.100}. Write {{'x0': 'x1', 'x1': 0}}, or {{}} for none.")
    parsed = {}
    for age, value in ((str(age).strip(), str(value).strip()) for age, value in pairs):
        if not re.fullmatch(rf"0(\.0*)?|{NAME}|(?i:min)\s*\(\s*{NAME}(\s*,\s*{NAME})*\s*\)", value) or age in parsed:
            raise InputError(
                f"cannot read the reset {age}={value:.100}. Set each age once: to 0, to an age, or to min(x0, x1)."
            )
        parsed[_name(age)] = re.findall(NAME, value.rpartition("(")[2])
    return parsed


def _name(name: object) -> str:
    if not (isinstance(name, str) and re.fullmatch(NAME, name)):
        raise InputError(f"{name!r:.100} cannot name an age or a parameter. Use letters, digits and _, as in x0.")
    return name


def _check_row(row: Any, values: Mapping[str, float]) -> Transition:
    if not isinstance(row, tuple | list) or len(row) != 4:
        raise InputError(f"got {row!r:.100}, not (from, to, rate, resets). Write one as (0, 1, 'lam', {{'x1': 0}}).")
    if any(isinstance(state, bool) or not isinstance(state, Integral | str) or state == "" for state in row[:2]):
        raise InputError(f"it leads from {row[0]!r:.50} to {row[1]!r:.50}. A state must be an integer or a text.")
    rate = row[2].strip() if isinstance(row[2], str) else row[2]
    if isinstance(rate, Real) and not isinstance(rate, bool):
        rate = checks.number("the rate", rate)
    _rates_at(rate, values)
    resets = [
        f"{age}=min({', '.join(sources)})" if len(sources) > 1 else f"{age}={''.join(sources) or 0}"
        for age, sources in parse_resets(row[3]).items()
    ]
    origin, target = (str(state) if isinstance(state, str) else int(state) for state in row[:2])
    return Transition(origin, target, rate, "; ".join(resets))


def _check_ages(rows: Mapping[int, Transition], monitor: str) -> None:
    """Every age must be set somewhere, and by some chain of copies from a 0."""
    resets = [(number, *reset) for number, row in rows.items() for reset in parse_resets(row.resets).items()]
    ages = {age: number for number, age, _ in reversed(resets)}
    if len(ages) > MAX_AGES:
        raise LimitError(f"this table has {len(ages):,} ages, past the limit of {MAX_AGES:,}. Use a smaller model.")
    if monitor not in ages:
        raise InputError(f"no row sets the monitor {monitor!r}.{did_you_mean(monitor, ages, 0.5)} Set it in one.")
    copies = [(number, source, age) for number, age, sources in resets for source in sources]
    for number, source in ((number, source) for number, source, _ in copies if source not in ages):
        raise InputError(f"row {number} reads {source!r}, which is never set.{did_you_mean(source, ages, 0.5)}")
    zeroed = (age for _, age, sources in resets if not sources)
    for age in _unreached(sorted(ages), (copy[1:] for copy in copies), zeroed):
        raise InputError(f"row {ages[age]}: the age {age!r} never leads back to a 0. Set it, or its source, to 0.")


def _check_states(rows: Mapping[int, Transition]) -> None:
    """Every state must lead to the first, and the first to every state."""
    places = [(number, state) for number, row in rows.items() for state in row[:2]]
    first, states = places[0][1], dict.fromkeys(state for _, state in places)
    for step, way in ((-1, "from the state {!r} back to {!r}"), (1, "to the state {!r} from {!r}")):
        for state in _unreached(states, (row[:2][::step] for row in rows.values()), [first]):
            hint = did_you_mean(str(state), [other for other in states if isinstance(other, str) and other != state])
            number = next(number for number, named in places if named == state)
            raise InputError(f"row {number}: there is no way {way.format(state, first)}.{hint} Mend it, or add a row.")


def _unreached(states: Iterable[Any], edges: Iterable[Iterable[Any]], starts: Iterable[Any]) -> list[Any]:
    """The `states` with no path from `starts`."""
    following, reached = defaultdict(set), set(starts)
    for origin, target in edges:
        following[origin].add(target)
    newest = reached
    while newest := {target for state in newest for target in following[state]} - reached:
        reached |= newest
    return [state for state in states if state not in reached]
