"""Tracked quantiles, and the utility that they give a return."""

from typing import TypeVar

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import StepOutput
from qppo_lightning.algorithms.policy_gradient import PolicyGradient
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
    config: QuantileConfig | PathwiseConfig, returns: Tensor, fraction: float
) -> Tensor | None:
    """The standard deviation of the normal kernel that smooths the utility, if there is one.

    A width of s deviations turns alpha's normal score z into z / (1 + s^2), so it must shrink.
    """
    width = config.smoothing
    if width == 0:
        return None
    if config.final_smoothing is not None and config.final_smoothing < width:
        width *= (config.final_smoothing / width) ** fraction
    return (width * returns.std(0, correction=0)).clamp(min=1e-12)


class QuantileAlgorithm(PolicyGradient[Config]):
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
        return smoothing_width(self.config, returns, self.progress_fraction)

    def utility(self, returns: Tensor, rows: Rows) -> Tensor:
        """The paper's -1{U <= q}, or another objective's utility. `returns` is [episode, rows]."""
        width = self.smoothing_width(returns)
        return self.objective.utility(returns, self.tracker.estimate[rows], width)

    def quantile_step(self, returns: Tensor, rows: Rows, ratio: Tensor | None = None) -> None:
        """q <- q + beta (alpha - rho 1{U <= q}), the same in every process, from all episodes."""
        step_size = quantile_step_size(self.config, self.progress)
        weights = None if ratio is None else self.gather(ratio.detach())
        self.tracker.step(self.gather(returns), step_size, rows, weights)

    def finish_iteration(self, episodes: TensorDict) -> StepOutput:
        self.diagnostics["tracked_quantile"] = self.tracker.nearest(self.task.alpha)
        return super().finish_iteration(episodes)
