"""What an algorithm adds to its objective to keep a limit."""

from collections.abc import Callable

import torch
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms.losses import minus_group_baseline, spread
from qppo_lightning.envs.base import Simulator
from qppo_lightning.risk import quantile
from qppo_lightning.risk.limits import Limit, Multiplier
from qppo_lightning.rollout import episode_totals

_SMOOTHING = 0.25  # of the tail's width


class Limiter(nn.Module):
    """Follows the limited total over a batch. Every process takes the same multiplier step."""

    exchange: Tensor
    """For `pathwise`: what a unit of the limited total is worth at first, in units of return."""

    def __init__(self, limit: Limit) -> None:
        super().__init__()
        self.register_buffer("exchange", torch.ones(()))
        self.limit = limit
        self.multiplier = Multiplier(limit)

    def follow(
        self,
        simulator: Simulator,
        episodes: TensorDict,
        gather: Callable[[Tensor], Tensor],
        decay: float,
    ) -> dict[str, Tensor]:
        """Step the multiplier on a new batch, and return the figures for the curves."""
        totals = self.limit.totals(episode_totals(simulator, episodes)).float()
        everyone, limit = gather(totals.detach()), self.limit
        self.multiplier.step(everyone, decay)
        self.signed, self.everyone = limit.sign * totals, limit.sign * everyone
        self.width = (_SMOOTHING * limit.tail_width(everyone)).clamp(min=1e-12)
        value = limit.sign * limit.measure.value(self.everyone)
        return {"limit": value, "limit_share": self.multiplier.share.clone()}

    def utility(self, signed: Tensor) -> Tensor:
        """The signal of the limit's measure, around the batch's own quantile.

        A CVaR needs no smoothing. It would count the many totals that a policy under a limit puts
        just above the quantile.
        """
        width = self.width if self.limit.config.measure == "quantile" else None
        quantiles = quantile(self.everyone, self.limit.alpha)[None]
        return self.limit.measure.utility(signed, quantiles, width)

    def advantage(self, group_size: int) -> Tensor:
        """Each episode's standardised signal, for a likelihood-ratio step."""
        signal = minus_group_baseline(self.utility(self.signed), group_size, fitted=True)
        return (signal - signal.mean()) / spread(signal)

    def mix(self, for_objective: Tensor, for_limit: Tensor) -> Tensor:
        """The Lagrangian of two terms of like scale, over 1 + lambda."""
        return torch.lerp(for_objective, for_limit, self.multiplier.share)
