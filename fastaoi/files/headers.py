"""Which column of a table of points is which parameter."""

import difflib
import re
import unicodedata
from collections.abc import Collection

from fastaoi import progress
from fastaoi.errors import InputError, did_you_mean
from fastaoi.model.parameters import PARAMETERS, parameter_named

_SPELLINGS = {"lambda": "freeze_rate", "λ": "freeze_rate", "freezerate": "freeze_rate"}
# Names near those that format version 2 added, such as "shape1", get only a notice: scripts use them as labels.
_EASILY_MISSPELT = [
    f"{kind}{place}"
    for kind, parameter in PARAMETERS.items()
    for place in (range(1, 10) if parameter.among else [""])
    if parameter.version == 1
]
# These match a squeezed header. "?" is what a wrong encoding leaves of μ or λ.
_LOOKALIKES = re.compile(
    r"(?:mean|erlang|service|packet)?(?:mu|μ|u|m|rate|loss|order|\?)[a-z]?[0-9]+[a-z]?"  # rate1, mu0, packetloss2
    r"|mu|μ|loss|rate|\?|serviceorder"  # with no number
    r"|(?:mean|no)?(?:freez|preempt).{0,8}"  # meanfreeze, freezetime, preemption
    r"|erlang(?:k|order)?|k(?:[0-9]+|k|val|value|order|phases)"  # erlangk, kvalue
)
_NEARLY = 0.78  # difflib's ratio, which "freze" passes and "size" does not


def parameter_of(header: object, names: Collection[str] | None = None) -> str | None:
    """The parameter that a header names, whatever its letter case, spaces and spelling; or None.

    `names` are the parameters of a table of transitions, which replace those of a `System`.
    """
    squeezed = _squeeze(str(header))
    if names is not None:
        alike = [name for name in names if _squeeze(name) == squeezed]
        return alike[0] if len(alike) == 1 else str(header) if header in alike else None
    name = _SPELLINGS.get(squeezed) or re.sub("^serviceorder", "order", re.sub("^μ", "mu", squeezed))
    name = re.sub("^arrival(?:s|rate)", "arrival", name)
    return name if parameter_named(name) else None


def check_label(header: str, names: Collection[str] | None = None) -> None:
    """Refuse a column that would pass through as text, if it looks meant as a parameter."""
    bare = re.sub(r"\s*[(\[].*", "", header)
    if names is not None:
        if hint := did_you_mean(_squeeze(bare).replace("λ", "lam").replace("μ", "mu"), names, 0.65):
            raise InputError(f"column {header!r} is no parameter.{hint} To keep it as text, name it 'label'.")
        return
    squeezed, known = _squeeze(bare), [*_EASILY_MISSPELT, "lambda"]
    close = difflib.get_close_matches(squeezed, known, n=1, cutoff=_NEARLY) if squeezed != "order" else []
    if close or parameter_of(bare) or _LOOKALIKES.fullmatch(squeezed):
        if squeezed in PARAMETERS and PARAMETERS[squeezed].among:
            raise InputError(
                f"column {header!r} is no parameter, but looks like one. "
                f"Each has its own: write {squeezed}1 or {squeezed}2."
            )
        guess = re.sub("^(μ|rate)", "mu", squeezed)
        # Of names that are as near, the first has the lowest number.
        nearest = parameter_of(bare) or max(known, key=lambda name: difflib.SequenceMatcher(None, guess, name).ratio())
        raise InputError(
            f"column {header!r} is no parameter, but looks like one. Did you mean {nearest!r}? Correct it, or to keep "
            "it as text, give it a name such as 'label'."
        )
    if squeezed == "order":
        progress.caution(
            f"The column {header!r} is no parameter, so it is kept as text. A server's Erlang order is 'order1', and "
            "the freeze's is 'k'."
        )
    newer = [kind for kind, parameter in PARAMETERS.items() if parameter.version > 1]
    stem = re.sub(r"rates?|rule|\d", "", squeezed)  # "dispatchrule" is near "dispatch"
    if near := difflib.get_close_matches(stem, newer, n=1, cutoff=0.8 if len(stem) > 4 else 1):
        name = near[0] + ("1" if PARAMETERS[near[0]].among else "")
        progress.caution(f"The column {header!r} is no parameter, so it is kept as text. Did you mean {name!r}?")


def _squeeze(header: str) -> str:
    # NFKC turns the micro sign into μ, and subscripts into digits.
    return re.sub(r"[\s_\-.{}$\\\"'\u200b\ufeff]", "", unicodedata.normalize("NFKC", header).casefold())
