"""The policy against the baselines, with or without a limit: for runs and backtests alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from qppo_lightning.risk.comparison import compare
from qppo_lightning.risk.limits import Limit
from qppo_lightning.risk.objectives import Objective

# The objective is tested next, and the two tests' errors add up.
_LIMIT_CONFIDENCE = 0.99


class Outcomes(NamedTuple):
    """Each actor's outcomes on the same episodes, and how many neighbours share data."""

    values: Mapping[str, Tensor]
    overlap: float = 1


class LimitOutcomes:
    """Each actor's limited totals. A miss counts only if it lies beyond its 95% interval."""

    def __init__(self, limit: Limit, totals: Outcomes) -> None:
        self.limit, self.totals = limit, totals
        self.reports = {
            name: limit.report(own, totals.overlap) for name, own in totals.values.items()
        }

    def shortfall(self, name: str) -> float:
        """By how much an actor misses the limit, or zero if that could be noise."""
        return self.limit.shortfall(self.totals.values[name]) * self.reports[name]["clearly_missed"]

    def overrule(self, verdict: str, baseline: str) -> str | None:
        """The verdict that replaces the objective's, if the limit decides."""
        ours, theirs = self.shortfall("policy"), self.shortfall(baseline)
        if not (ours or theirs):
            return None
        limit, (totals, overlap) = self.limit, self.totals
        own, other = limit.sign * totals["policy"], limit.sign * totals[baseline]
        nearer = compare(own, other, limit.measure, overlap, confidence=_LIMIT_CONFIDENCE).verdict
        if nearer != "level":
            return nearer
        # The one who alone misses the limit cannot win on the objective.
        barred = {"better": not theirs, "worse": not ours, "level": False}
        return "level" if barred[verdict] else None


def best_baseline(
    objective: Objective, returns: Mapping[str, Tensor], limited: LimitOutcomes | None
) -> str:
    """The best of the baselines' `returns` among those that keep the limit, or else the nearest."""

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
