"""Tracked quantiles, and the signal that they give."""

from __future__ import annotations

from typing import TypeVar

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import Algorithm, StepOutput
from qppo_lightning.algorithms.schedules import quantile_step_size
from qppo_lightning.config.algorithms import PathwiseConfig, QuantileConfig
from qppo_lightning.risk import Objective
from qppo_lightning.risk.tracker import QuantileTracker, StepRule

Config = TypeVar("Config", bound=QuantileConfig)
Rows = Tensor | slice


def make_tracker(config: QuantileConfig, objective: Objective, lengths: int = 1) -> QuantileTracker:
    """A tracker of the objective's quantiles, with the step rule that the settings ask for."""
    rule: StepRule = "scaled" if config.scale_quantile_step else "adam"
    return QuantileTracker(
        objective.levels, lengths, "plain" if config.schedule == "power" else rule
    )


def smoothing_width(
    config: QuantileConfig | PathwiseConfig, returns: Tensor, spent: float
) -> Tensor | None:
    """The deviation of the normal kernel that smooths the signal, if there is one.

    A width of s deviations turns a normal level's z into z / (1 + s^2), so it must shrink.
    """
    width = config.smoothing
    if width == 0:
        return None
    if config.final_smoothing is not None and config.final_smoothing < width:
        width *= (config.final_smoothing / width) ** spent
    return (width * returns.std(0, correction=0)).clamp(min=1e-12)


class QuantileAlgorithm(Algorithm[Config]):
    """Tracks the objective's quantiles for each truncation length T0..T, a row for each."""

    lengths: Tensor

    def shortest_length(self) -> int:
        """T0."""
        return self.simulator.horizon

    def build(self) -> None:
        super().build()
        lengths = torch.arange(self.shortest_length(), self.simulator.horizon + 1)
        self.register_buffer("lengths", lengths, persistent=False)
        self.tracker = make_tracker(self.config, self.objective, len(lengths))

    def warm_start(self, episodes: TensorDict) -> None:
        super().warm_start(episodes)
        self.tracker.warm_start(self.gather(self.at_lengths(episodes["next", "return"])))

    def at_lengths(self, running_totals: Tensor, rows: Rows = slice(None)) -> Tensor:
        """[episode, time] -> [episode, rows]. An episode that ended sooner keeps its total."""
        return running_totals[:, self.lengths[rows].clamp(max=running_totals.shape[1]) - 1]

    def smoothing_width(self, returns: Tensor) -> Tensor | None:
        return smoothing_width(self.config, returns, self.spent)

    def signal(self, returns: Tensor, rows: Rows) -> Tensor:
        """The paper's -1{U <= q}, or another objective's utility. `returns` is [episode, rows]."""
        estimate = self.tracker.estimate[rows]
        return self.objective.utility(returns, estimate, self.smoothing_width(returns))

    def quantile_step(self, returns: Tensor, rows: Rows, ratio: Tensor | None = None) -> None:
        """Every process takes the same step, from the episodes of all."""
        step_size = quantile_step_size(self.config, self.progress)
        weights = None if ratio is None else self.gather(ratio.detach())
        self.tracker.step(self.gather(returns), step_size, rows, weights)

    def conclude(self, episodes: TensorDict) -> StepOutput:
        self.diagnostics["tracked_quantile"] = self.tracker.nearest(self.task.alpha)
        return super().conclude(episodes)
