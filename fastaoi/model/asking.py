"""Asking a dispatch rule: its answer is checked, and the fields of the view that it reads are noted."""

import inspect
import math
import pickle
import random
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fastaoi.errors import InputError, InputTypeError, NoLongRunError, did_you_mean
from fastaoi.model.dispatch import BUILT_IN, Rule, View

FIELDS = tuple(field.name for field in fields(View))
_FIRST_REPEATS, _THOROUGH_REPEATS = 60, 10_000  # over all views


Choices = tuple[tuple[tuple[int, ...], float], ...]
"""Each set of servers that may get the packet, with its probability. Both the sets and their servers ascend."""
DECLINE: Choices = (((), 1.0),)
_ROUNDING = 1e-9


class Answer(NamedTuple):
    choices: Choices
    reads: frozenset[str]
    """The fields that the rule read. Its answer is the same for any view that agrees in these."""
    fault: ValueError | None
    """What is wrong, if the rule raised or named no servers. The caller raises it, if the view can really occur."""


def check_rule(name: str, value: Any) -> str | Rule:
    """A function, or the name of a built-in rule."""
    if callable(value):
        return value
    if isinstance(value, str) and value in BUILT_IN:
        return str(value)
    hint = did_you_mean(value, BUILT_IN) if isinstance(value, str) else ""
    raise (InputError if isinstance(value, str) else InputTypeError)(
        f"{name} must be one of {', '.join(map(repr, BUILT_IN))}, got {value!r:.200}.{hint} A rule of your own is a "
        "function, which only Python can pass."
    )


def name_of(dispatch: str | Rule) -> str:
    """A user's function is marked, so that no file can pass it off as a built-in rule."""
    return dispatch if isinstance(dispatch, str) else f"user:{getattr(dispatch, '__name__', type(dispatch).__name__)}"


def ask(dispatch: str | Rule, view: View, repeats: int = 2) -> Answer:
    """A user's rule is then asked `repeats` more times, in case it is random."""
    rule, reads = BUILT_IN[dispatch] if isinstance(dispatch, str) else dispatch, set[str]()
    watched = _Watched(*(getattr(view, field) for field in FIELDS))
    object.__setattr__(watched, "reads", reads)
    try:
        first = _call(rule, watched, view)
        choices = _choices(first, view)
        for _ in range(0 if isinstance(dispatch, str) else repeats):
            again = _call(rule, view, view)
            if not (type(again) is type(first) is tuple and again == first):
                _check_same(choices, _choices(again, view), view)
    except ValueError as error:
        fault = InputError(f"the dispatch rule {_shown(dispatch)} {error}")
        fault.__cause__ = error.__cause__
        return Answer(DECLINE, frozenset(reads), fault)
    return Answer(choices, frozenset(reads), None)


def check_not_random(rule: Rule, views: Collection[View]) -> None:
    """A few repeats miss a rule that is seldom random, so one that may draw from a generator is asked far more."""
    before = _global_random_states()
    _repeat(rule, views, _FIRST_REPEATS)
    if _global_random_states() != before or _may_hold_a_generator(rule):
        _repeat(rule, views, _THOROUGH_REPEATS)


def _repeat(rule: Rule, views: Collection[View], repeats: int) -> None:
    for view in views:
        if fault := ask(rule, view, repeats // len(views)).fault:
            raise fault


def _global_random_states() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002


def _may_hold_a_generator(rule: Rule) -> bool:
    if not inspect.isfunction(rule):
        return True
    held = [*(cell.cell_contents for cell in rule.__closure__ or ()), *(rule.__defaults__ or ())]
    generators = random.Random | np.random.Generator | np.random.RandomState
    return any(map(callable, held)) or any(isinstance(one, generators) for one in (*held, *rule.__globals__.values()))


def sends_for_ever(dispatch: str | Rule, view: View) -> NoLongRunError:
    return NoLongRunError(
        f"the dispatch rule {_shown(dispatch)} sends for ever at one instant, as for {view}. With no freeze, a source "
        "that sends at will offers again right after each send. Give a freeze or arrivals, or let the rule decline."
    )


def idles_for_good(dispatch: str | Rule, view: View) -> NoLongRunError:
    return NoLongRunError(
        f"the dispatch rule {_shown(dispatch)} leaves all servers idle for good, since it declines {view}. Let it send "
        "for sure when every server is idle, or use periodic=True or arrivals, which offer again."
    )


def starves(dispatch: str | Rule, source: int, sources: int, view: View) -> NoLongRunError:
    whose = f" from source {source + 1} (view.source = {source})" if sources > 1 else ""
    return NoLongRunError(
        f"the dispatch rule {_shown(dispatch)} never delivers an update{whose} in the long run, as after {view}. Let "
        "it send such packets to a server whose loss is below 1."
    )


def _shown(dispatch: str | Rule) -> str:
    return repr(name_of(dispatch).removeprefix("user:"))


def _call(rule: Rule, argument: View, view: View) -> Any:
    """An error prints the plain `view`, since to print a watched one is to read it."""
    try:
        answer = rule(argument)
        return list(answer) if type(answer) is not tuple and isinstance(answer, Iterator) else answer
    except Exception as error:
        if isinstance(error, AttributeError) and error.obj is argument:
            raise InputError(f"reads view.{error.name}, but a View has only {', '.join(FIELDS)}. Use those.") from error
        raise InputError(f"raised {error!r} for {view}. Make it answer for every view.") from error


def _check_same(first: Choices, second: Choices, view: View) -> None:
    if first != second:
        one, other = (choices[0][0] if len(choices) == 1 else dict(choices) for choices in sorted((first, second)))
        raise InputError(
            f"gave the answers {one} and {other} for one and the same {view}. A rule must depend on its view alone, "
            "with no memory and no random numbers of its own. To choose by chance, return the probabilities, as in "
            "{view.idle[:1]: 0.3, (): 0.7}."
        )


def _choices(answer: Any, view: View) -> Choices:
    if not isinstance(answer, Mapping):
        return ((_checked(answer, view), 1.0),)
    chances: dict[tuple[int, ...], float] = {}
    for servers, chance in answer.items():
        if isinstance(chance, bool) or not isinstance(chance, Real) or not 0 <= float(chance) <= 1 + _ROUNDING:
            raise InputError(f"gave {servers!r} the probability {chance!r} for {view}. Give a number in [0, 1].")
        checked = _checked(servers, view)
        chances[checked] = chances.get(checked, 0.0) + float(chance)
    if abs((whole := math.fsum(chances.values())) - 1) > _ROUNDING:
        raise InputError(
            f"returned {answer!r:.200} for {view}, whose probabilities sum to {whole:.12g}, not 1. Use the key () to "
            "decline. Mind that a dict keeps only the last of two keys that turn out equal."
        )
    return tuple((servers, chance / whole) for servers, chance in sorted(chances.items()) if chance)


def _checked(answer: Any, view: View) -> tuple[int, ...]:
    is_list = (
        isinstance(answer, Iterable)
        and not isinstance(answer, str | bytes | Mapping)
        and getattr(answer, "ndim", 1) > 0
    )
    servers = list(answer) if is_list else None
    if servers is None or not all(isinstance(server, Integral) and not isinstance(server, bool) for server in servers):
        raise InputError(
            f"returned {answer!r:.200} for {view}. Return a sequence of servers, such as (0,) or view.idle[:1], or () "
            "to decline."
        )
    if not all(0 <= server < len(view.sources) for server in servers):
        raise InputError(f"returned {answer!r:.200} for {view}. The servers are numbered 0 to {len(view.sources) - 1}.")
    if len(set(servers)) < len(servers):
        raise InputError(f"returned {answer!r:.200} for {view}, which names a server twice. Name each at most once.")
    return tuple(sorted(map(int, servers)))


class _Watched(View):
    """A view that adds each field that is read to its `reads`."""

    __slots__ = ("reads",)

    def __reduce__(self) -> tuple[object, ...]:
        return View, tuple(getattr(self, field) for field in FIELDS)

    def __getattribute__(self, name: str) -> Any:
        if name == "__class__":  # so that it compares and prints as a plain view
            return View
        if name in FIELDS:
            object.__getattribute__(self, "reads").add(name)
        return object.__getattribute__(self, name)
