"""Keeping a limit: the Lagrangian, whose multiplier is a PI controller."""

import torch
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms.losses import floored_std, minus_group_baseline
from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.risk import Limit, quantile
from qppo_lightning.rollout import episode_totals

_SMOOTHING = 0.25  # of the tail's width
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN, _LARGEST_LOGIT = 0.06, 2.0, 8.0
_RECENT_SHARE = 0.3


class Lagrangian(nn.Module):
    """The objective plus lambda times the limited measure. All processes hold the same lambda."""

    exchange: Tensor
    """For `pathwise`: what a unit of the limited total is worth at first, in units of return."""

    def __init__(self, limit: Limit) -> None:
        super().__init__()
        self.register_buffer("exchange", torch.ones(()))
        self.limit = limit
        self.multiplier = LagrangeMultiplier(limit)

    def step(self, module: RLModule, episodes: TensorDict, decay: float) -> dict[str, Tensor]:
        """Step the multiplier on a new batch, and return the figures for the curves."""
        limit = self.limit
        totals = limit.totals(episode_totals(module.simulator, episodes)).float()  # [episode]
        gathered = module.gather(totals.detach())
        self.multiplier.step(gathered, decay)
        self.signed, self.gathered = limit.sign * totals, limit.sign * gathered
        self.width = (_SMOOTHING * limit.tail_width(gathered)).clamp(min=1e-12)
        value = limit.sign * limit.measure.value(self.gathered)
        return {"limit": value, "limit_share": self.multiplier.share.clone()}

    def utility(self, signed: Tensor) -> Tensor:
        """The utility of the limit's measure, around the batch's own quantile.

        A CVaR needs no smoothing. It would count the many totals that a policy under a limit puts
        just above the quantile.
        """
        width = self.width if self.limit.config.measure == "quantile" else None
        quantiles = quantile(self.gathered, self.limit.alpha)[None]
        return self.limit.measure.utility(signed, quantiles, width)

    def advantage(self, group_size: int) -> Tensor:
        """The limit's standardised advantage, [episode], for a likelihood-ratio step."""
        advantage = minus_group_baseline(self.utility(self.signed), group_size, fitted=True)
        return (advantage - advantage.mean()) / floored_std(advantage)

    def mix(self, for_objective: Tensor, for_limit: Tensor) -> Tensor:
        """The Lagrangian of two terms of like scale, over 1 + lambda."""
        return torch.lerp(for_objective, for_limit, self.multiplier.share)


class LagrangeMultiplier(nn.Module):
    """The limit's share of the advantage, lambda / (1 + lambda), on the slowest timescale.

    log lambda sums the violations, so that it finds any scale. A term in the recent violations
    damps the swings of that sum (Stooke, Achiam and Abbeel, 2020). It aims a margin inside the
    limit, since a policy that sits on it misses it in half of all evaluations.
    """

    total: Tensor
    recent: Tensor
    share: Tensor
    width: Tensor

    def __init__(self, limit: Limit) -> None:
        super().__init__()
        self.limit = limit
        self.register_buffer("total", torch.zeros(()))
        self.register_buffer("recent", torch.zeros(()))
        self.register_buffer("width", torch.zeros(()))
        self.register_buffer("share", torch.tensor(0.5))

    @torch.no_grad()
    def step(self, totals: Tensor, decay: float) -> None:
        """Take a batch's totals. `decay` is the factor on the policy's own step size."""
        # The width is that of earlier batches. A bad batch's own is wide, and would excuse it.
        found = self.limit.tail_width(totals) + 1e-12
        width = torch.where(self.width > 0, self.width, found)
        self.width.copy_(width.lerp(found, _RECENT_SHARE / 3))
        violation = ((self.limit.margin(totals) - self.limit.slack(totals)) / width).clamp(-2, 2)
        self.total.add_(_INTEGRAL_GAIN * decay * violation).clamp_(-_LARGEST_LOGIT, _LARGEST_LOGIT)
        self.share.copy_((self.total + _PROPORTIONAL_GAIN * self.recent).sigmoid())
        self.recent.lerp_(violation, _RECENT_SHARE)
