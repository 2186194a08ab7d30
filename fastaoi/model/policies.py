"""The paper's four policies, which are the ways to combine a freeze and preemption."""

from fastaoi.errors import InputError

POLICIES = {
    "zero wait": (False, False),
    "preempt-only": (False, True),
    "freeze-only": (True, False),
    "freeze/preempt": (True, True),
}
"""Whether each freezes, and whether it preempts."""


def policy_name(freezes: bool, preempt: bool) -> str:
    return next(name for name, does in POLICIES.items() if does == (freezes, preempt))


def check_has_freeze(policy: str, has_freeze: bool) -> None:
    if POLICIES[policy][0] and not has_freeze:
        raise InputError(
            f"the policy {policy!r} needs a freeze, but the freeze is 0. Give one above 0, or optimise it."
        )


def check_preempt_agrees(policy: str, preempt: bool) -> None:
    if POLICIES[policy][1] != preempt:
        raise InputError(f"the policy {policy!r} contradicts preempt={preempt}. Leave preempt out: the policy sets it.")
