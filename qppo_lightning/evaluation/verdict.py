"""The policy against the baselines, with or without limits: for runs and backtests alike."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from qppo_lightning.envs.protocols import LimitAware
from qppo_lightning.risk.comparison import compare
from qppo_lightning.risk.limits import Limits
from qppo_lightning.risk.objectives import Objective

# The objective is tested next, and the two tests' errors add up.
_LIMIT_CONFIDENCE = 0.99


class Outcomes(NamedTuple):
    """Each actor's outcomes on the same episodes, and how many neighbours share data."""

    values: Mapping[str, Tensor]
    overlap: float = 1


class LimitOutcomes:
    """Each actor's totals under each limit. A miss counts only beyond its 95% interval."""

    def __init__(self, limits: Limits, totals: Mapping[str, list[Tensor]], overlap: float) -> None:
        self.limits, self.totals, self.overlap = limits, totals, overlap
        self.reports = {
            name: [limit.report(x, overlap) for limit, x in zip(limits, own, strict=True)]
            for name, own in totals.items()
        }

    def settle(self, simulator: LimitAware, certain: bool) -> None:
        """A miss is `certain` where chance plays no part. A total never given proves nothing."""
        for report in itertools.chain(*self.reports.values()):
            if simulator.never_gave(report["of"]):
                report.update(met=False, clearly_missed=False, unverified=True)
            elif certain:
                report["clearly_missed"] = not report["met"]

    def figures(self, name: str) -> dict[str, Any]:
        """An actor's `limits` for the results, and its `limit` if there is only one."""
        reports = self.reports[name]
        only = {"limit": reports[0]} if len(reports) == 1 else {}
        return {**only, "limits": reports}

    def shortfalls(self, name: str) -> list[float]:
        """By how much an actor misses each limit, or zero if that could be noise."""
        each = zip(self.limits, self.totals[name], self.reports[name], strict=True)
        return [limit.shortfall(totals) * found["clearly_missed"] for limit, totals, found in each]

    def shortfall(self, name: str) -> float:
        return self.limits.combined(self.shortfalls(name))

    def overrule(self, verdict: str, baseline: str) -> str | None:
        """The verdict that replaces the objective's, if the limits decide."""
        ours, theirs = self.shortfalls("policy"), self.shortfalls(baseline)
        missed = [index for index in range(len(ours)) if ours[index] or theirs[index]]
        nearer = {self._nearer(index, baseline) for index in missed} - {"level"}
        if decided := bool(nearer):  # where each is nearer to one limit, neither is better
            verdict = nearer.pop() if len(nearer) == 1 else "level"
        # The one who alone misses a limit cannot win.
        alone = {
            "better": any(ours[index] and not theirs[index] for index in missed),
            "worse": any(theirs[index] and not ours[index] for index in missed),
            "level": False,
        }
        if alone[verdict]:
            return "level"
        return verdict if decided else None

    def _nearer(self, index: int, baseline: str) -> str:
        limit = self.limits[index]
        own, other = (limit.sign * self.totals[name][index] for name in ("policy", baseline))
        return compare(
            own, other, limit.measure, self.overlap, confidence=_LIMIT_CONFIDENCE
        ).verdict


def best_baseline(
    objective: Objective, returns: Mapping[str, Tensor], limited: LimitOutcomes | None
) -> str:
    """The best of the baselines' `returns` among those that keep the limits, or the nearest."""

    def rank(name: str) -> tuple[float, float]:
        shortfall = limited.shortfall(name) if limited else 0.0
        return -shortfall, float(objective.value(returns[name].double()))

    return max(returns, key=rank)


def judge(
    objective: Objective, returns: Outcomes, other: str, limited: LimitOutcomes | None = None
) -> dict[str, Any]:
    """The actor `policy` against another, as a `comparison` of the results."""
    found = compare(returns.values["policy"], returns.values[other], objective, returns.overlap)
    comparison = {**found._asdict(), "interval": list(found.interval)}
    if found.interval == (0, 0):
        comparison["tied"] = True
    if limited and (verdict := limited.overrule(found.verdict, other)):
        comparison.update(verdict=verdict, by_limit=True)
    return comparison
