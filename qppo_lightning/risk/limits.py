"""A floor or a ceiling on the tail of an episode total."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from qppo_lightning.config.run import LimitConfig, Task
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.risk.comparison import FEWEST_INDEPENDENT, compare
from qppo_lightning.risk.measures import quantile, quantile_interval, unbounded_ends
from qppo_lightning.risk.objectives import make_objective

_EVALUATED_EPISODES = 20_000


class Limit:
    """A ceiling on a total is a floor on its negative, so all tails here are lower ones."""

    def __init__(self, task: Task, config: LimitConfig) -> None:
        self.config = config
        self.of, self.sign = config.of, -1.0 if config.floor is None else 1.0
        self.floor = self.sign * (config.bound or 0.0)
        self.alpha = config.alpha or task.alpha
        self.measure = make_objective(config.measure, self.alpha, 1.0)

    def totals(self, figures: Mapping[str, Tensor]) -> Tensor:
        """The limited total among each episode's `return` and metrics.

        A rate that is pooled over episodes has no tail. Its metric `window_NAME` then has each
        episode's own rate.
        """
        if self.of not in figures:
            hint = suggest(self.of, figures)
            raise InputError(f"limit.of={self.of} is no total of this environment. {hint}")
        pooled = figures[self.of]
        return pooled if self.config.measure == "mean" else figures.get(f"window_{self.of}", pooled)

    def slack(self, totals: Tensor) -> Tensor:
        """How far the measure lies inside the limit, along the first dimension."""
        return self.measure.value(self.sign * totals) - self.floor

    def shortfall(self, totals: Tensor) -> float:
        """By how much the limit is missed, or zero."""
        return max(-float(self.slack(totals.double())), 0.0)

    def room(self, totals: Tensor, fitted_on: float = math.inf) -> float:
        """The slack of a rule beyond the policy's margin, and the error of fitting it.

        A rule that is fitted on so many random episodes lies a standard error from its aim.
        """
        margins = 1 + math.sqrt(_EVALUATED_EPISODES / fitted_on)
        return float(self.slack(totals.double()) - margins * self.margin(totals))

    def tail_width(self, totals: Tensor) -> Tensor:
        """The scale on which the measure moves. A long tail on the other side plays no part."""
        signed, std = self.sign * totals, totals.std(correction=0)
        if self.config.measure == "mean":
            return std
        near = quantile(signed, min(2 * self.alpha, 1)) - quantile(signed, self.alpha / 2)
        return near + 0.05 * std

    def margin(self, totals: Tensor) -> Tensor:
        """The measure's standard error in the largest default evaluation."""
        if self.config.measure == "quantile":  # the tail's width holds a share of 1.5 alpha
            std = self.tail_width(totals) * math.sqrt((1 - self.alpha) / self.alpha) / 1.5
        else:
            signed = self.sign * totals
            std = self.measure.utility(signed, quantile(signed, self.alpha)[None]).std(correction=0)
        return std / math.sqrt(_EVALUATED_EPISODES)

    def report(self, totals: Tensor, overlap: float = 1) -> dict[str, Any]:
        """The measure of a sample, its 95% interval, and whether it meets the limit."""
        signed, independent = self.sign * totals.double(), max(round(len(totals) / overlap), 1)
        bounded = independent >= FEWEST_INDEPENDENT
        if self.config.measure == "quantile":
            ends = quantile_interval(signed, self.alpha, independent)
            bounded = bounded and "upper" not in unbounded_ends(independent, self.alpha)
        else:
            ends = compare(signed, 0 * signed, self.measure, overlap).interval
        return {
            "value": self.sign * float(self.measure.value(signed)),
            "interval": sorted(self.sign * end for end in ends),
            "met": self.shortfall(totals) == 0,
            "clearly_missed": bounded and ends[1] < self.floor,
            "of": self.of,
            "measure": self.config.measure,
            "alpha": self.alpha,
            "floor" if self.sign > 0 else "ceiling": self.config.bound,
        }


class Limits(tuple[Limit, ...]):
    """All the limits of a run. It is false if there are none."""

    def totals(self, figures: Mapping[str, Tensor]) -> list[Tensor]:
        return [limit.totals(figures) for limit in self]

    def combined(self, shortfalls: Iterable[float]) -> float:
        """One number for a shortfall of each. Among several, each is relative to its bound."""
        scales = [(abs(limit.floor) or 1.0) if len(self) > 1 else 1.0 for limit in self]
        return sum((own / scale for own, scale in zip(shortfalls, scales, strict=True)), 0.0)

    def rooms(self, figures: Mapping[str, Tensor], fitted_on: float = math.inf) -> np.ndarray:
        return np.array([limit.room(limit.totals(figures), fitted_on) for limit in self])


def make_limits(task: Task) -> Limits:
    return Limits(Limit(task, config) for config in task.all_limits)
