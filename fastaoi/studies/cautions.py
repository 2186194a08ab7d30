"""Settings that are valid but have no effect, or that contradict each other only once a whole sweep is known."""

import math

import numpy as np

from fastaoi import progress
from fastaoi.errors import located
from fastaoi.model.parameters import check_policy
from fastaoi.model.system import POLICIES, weights_of
from fastaoi.studies.layout import Layout

NO_FREEZE = "k has no effect without a freeze. Give one, such as freeze=1 (--freeze 1)."


def check_policies(layout: Layout, optimizes: bool) -> None:
    if "policy" not in layout.columns:
        return
    policies, ranges = layout.columns["policy"], layout.ranges
    frozen, preempt = (ranges.column("freeze") > 0) | optimizes, layout.columns.get("preempt")
    for policy in dict.fromkeys(policies):
        freezes, preempts = POLICIES[policy]
        # In a table a policy meets only the values of its own rows, and in a grid all.
        rows = np.flatnonzero(policies == policy)
        has_freeze = frozen[rows] if not layout.is_grid and len(frozen) > 1 else frozen
        flags = [preempts] if preempt is None else preempt if layout.is_grid else preempt[rows]
        with located("column policy"):
            check_policy(
                policy, bool(has_freeze.all()), preempts if np.all(np.equal(flags, preempts)) else not preempts
            )
        if (
            not (layout.is_grid or freezes or optimizes)
            and layout.columns.keys() & {"freeze", "freeze_rate"}
            and has_freeze.any()
        ):
            progress.caution(f"The rows of the policy {policy!r} have no freeze, whatever freeze they give.")


def caution_of_idle_axes(layout: Layout, optimizes: bool) -> None:
    base, columns = layout.base, layout.columns
    freezes = optimizes or bool((layout.ranges.column("freeze") > 0).any())
    if "policy" in columns:
        freezes = freezes and any(POLICIES[policy][0] for policy in set(columns["policy"]))
        if not any(POLICIES[policy][0] for policy in set(columns["policy"])) and layout.is_grid and "freeze" in columns:
            progress.caution("The freeze has no effect, since none of the policies has one.")
    if not freezes and "k" in columns and (columns["k"] < math.inf).any():
        progress.caution(NO_FREEZE)
    if "preempt" in columns and len(base.servers) == 1 and base.arrivals is None:
        progress.caution("preempt has no effect with one server, on which no packet becomes obsolete.")
    if "share1" in columns and len(weights_of(base)) == 1:
        progress.caution("share1 has no effect with one source. Give several shares.")
