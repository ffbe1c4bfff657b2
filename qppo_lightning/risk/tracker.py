"""The paper's quantile recursion, q <- q + beta * (alpha - rho * 1{U <= q})."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal

import torch
from torch import Tensor, nn

from qppo_lightning.risk.measures import quantile

StepRule = Literal["plain", "adam", "scaled"]
_ADAM_BETAS = (0.9, 0.999)


class QuantileTracker(nn.Module):
    """A quantile estimate for each truncation length and level, shape [lengths, levels].

    The step is `plain` as in the theory, `adam` as in the paper's experiments, or `scaled`
    by one over a normal density, so that a step size of 1 is about one Newton step.
    Each length has its own Adam moments and count, so a step leaves the others untouched.
    """

    levels: Tensor
    inverse_density: Tensor
    estimate: Tensor
    moments: Tensor
    steps: Tensor

    def __init__(self, levels: Sequence[float], lengths: int = 1, rule: StepRule = "plain") -> None:
        super().__init__()
        self.rule = rule
        normal = NormalDist()
        inverse_density = [1 / normal.pdf(normal.inv_cdf(level)) for level in levels]
        self.register_buffer("levels", torch.tensor(levels))
        self.register_buffer("inverse_density", torch.tensor(inverse_density), persistent=False)
        self.register_buffer("estimate", torch.zeros(lengths, len(levels)))
        self.register_buffer("moments", torch.zeros(2, lengths, len(levels)))
        self.register_buffer("steps", torch.zeros(lengths, 1, dtype=torch.long))
        self._level_values = tuple(levels)

    def warm_start(self, returns: Tensor) -> None:
        """Start from the empirical quantiles of `returns`, shape [episodes, lengths]."""
        self.estimate.copy_(self._of_sample(returns))

    def stop_at_sample(self, returns: Tensor, before: Tensor) -> None:
        """Cut the last step short at the sample's own quantile.

        A scaled step suits a normal density. In a rare tail it would jump far past.
        """
        own = self._of_sample(returns)
        self.estimate.clamp_(before.minimum(own), before.maximum(own))

    def _of_sample(self, returns: Tensor) -> Tensor:
        return torch.stack([quantile(returns, level) for level in self._level_values], -1)

    def lift_above_ties(self, returns: Tensor, alpha: float) -> None:
        """If the whole tail ties, keep the estimates at least at the others' alpha-quantile.

        A utility that is capped at the tie could not tell a success from a failure.
        """
        others = returns[returns > returns.min()]
        if 0 < len(others) < min((1 - alpha) * len(returns), len(returns) - 2):
            self.estimate.clamp_(min=quantile(others, alpha))

    def nearest(self, level: float) -> Tensor:
        """The whole episode's estimate at the tracked level that is nearest to this one."""
        return self.estimate[-1, (self.levels - level).abs().argmin()]

    @torch.no_grad()
    def step(
        self,
        returns: Tensor,
        step_size: float,
        rows: Tensor | slice = slice(None),
        ratio: Tensor | None = None,
    ) -> None:
        """One step for the lengths in `rows`. `returns` and `ratio` are [episodes, rows]."""
        gap = returns.unsqueeze(-1) - self.estimate[rows]
        below = (gap <= 0).to(gap.dtype)
        if ratio is not None:
            below = below * ratio.unsqueeze(-1)
        direction = self.levels - below.mean(0)
        self.steps[rows] += 1
        if self.rule == "adam":
            direction = self._adam(direction, rows)
        elif self.rule == "scaled":
            # The mean gap stands in for the dispersion, so an estimate that is far off catches up.
            direction = (direction * self.inverse_density).clamp(-1, 1) * gap.abs().mean(0)
        self.estimate[rows] += step_size * direction

    def _adam(self, direction: Tensor, rows: Tensor | slice) -> Tensor:
        corrected = []
        for moment, beta, power in zip(self.moments, _ADAM_BETAS, (1, 2), strict=True):
            moment[rows] = beta * moment[rows] + (1 - beta) * direction**power
            corrected.append(moment[rows] / (1 - beta ** self.steps[rows]))
        return corrected[0] / (corrected[1].sqrt() + 1e-8)
