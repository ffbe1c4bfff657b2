"""Keeping limits: the Lagrangian, each of whose multipliers is a PI controller."""

from collections.abc import Sequence
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms.losses import floored_std, minus_group_baseline
from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import numbered
from qppo_lightning.risk import Limit, quantile
from qppo_lightning.rollouts.episodes import episode_totals

_SMOOTHING = 0.25  # of the tail's width
_INTEGRAL_GAIN, _PROPORTIONAL_GAIN, _LARGEST_LOGIT = 0.06, 2.0, 8.0
_RECENT_SHARE = 0.3
_GAIN_AMONG_SEVERAL, _LEAST_DECAY, _LEAST_LOGIT_AMONG_SEVERAL = 4.0, 0.05, -3.0


class LimitTerm(nn.Module):
    """Lambda times one limited measure. All processes hold the same lambda."""

    exchange: Tensor
    """For `pathwise`: what a unit of the limited total is worth at first, in units of return."""

    def __init__(self, limit: Limit) -> None:
        super().__init__()
        self.register_buffer("exchange", torch.ones(()))
        self.limit = limit
        self.multiplier = LagrangeMultiplier(limit)

    def observe(self, module: RLModule, figures: dict[str, Tensor], decay: float) -> Tensor:
        """Step the multiplier on a new batch's totals, and return the limited measure."""
        limit = self.limit
        totals = limit.totals(figures).float()  # [episode]
        gathered = module.gather(totals.detach())
        self.multiplier.step(gathered, decay)
        self.signed, self.gathered = limit.sign * totals, limit.sign * gathered
        self.width = (_SMOOTHING * limit.tail_width(gathered)).clamp(min=1e-12)
        return limit.sign * limit.measure.value(self.gathered)

    def utility(self, signed: Tensor) -> Tensor:
        """The utility of the limit's measure, around the batch's own quantile.

        A CVaR needs no smoothing. It would count the many totals that a policy under a limit puts
        just above the quantile.
        """
        width = self.width if self.limit.config.measure == "quantile" else None
        quantiles = quantile(self.gathered, self.limit.alpha)[None]
        return self.limit.measure.utility(signed, quantiles, width)

    def own_advantage(self, group_size: int) -> Tensor:
        """The limit's standardised advantage, [episode], for a likelihood-ratio step."""
        advantage = minus_group_baseline(self.utility(self.signed), group_size, fitted=True)
        return (advantage - advantage.mean()) / floored_std(advantage)


class Lagrangian(nn.Module):
    """The objective plus a term for each limit."""

    def __init__(self, limits: Sequence[Limit]) -> None:
        super().__init__()
        terms = [LimitTerm(limit) for limit in limits]
        self.terms: Any = nn.ModuleList(terms)
        for term in terms:
            term.multiplier.among_several = len(limits) > 1

    def step(self, module: RLModule, episodes: TensorDict, decay: float) -> dict[str, Tensor]:
        """Step the multipliers on a new batch, and return the figures for the curves."""
        totals, figures = episode_totals(module.simulator, episodes), {}
        for index, term in enumerate(self.terms):
            figures[numbered("limit", index)] = term.observe(module, totals, decay)
            figures[numbered("limit_share", index)] = term.multiplier.share.clone()
        return figures

    def advantage(self, group_size: int) -> Tensor:
        """The limits' advantage, [episode], for `mix`."""
        if not hasattr(self.terms[0], "signed"):
            raise InputError("Under a limit, a training_step must call multiplier_step(episodes).")
        return self.average([term.own_advantage(group_size) for term in self.terms])

    def average(self, values: Sequence[Tensor]) -> Tensor:
        """The mean of a value for each limit, weighted by the lambdas."""
        weights = self._lambdas() / self._lambdas().sum()
        return torch.stack([w * value for w, value in zip(weights, values, strict=True)]).sum(0)

    def mix(self, for_objective: Tensor, for_limits: Tensor) -> Tensor:
        """The Lagrangian of terms of like scale, over 1 + the sum of the lambdas."""
        total = self._lambdas().sum()
        share = total / (1 + total)
        return torch.lerp(for_objective, for_limits, share)

    def _lambdas(self) -> Tensor:
        shares = torch.stack([term.multiplier.share for term in self.terms]).clamp(1e-6, 1 - 1e-6)
        return shares / (1 - shares)


class LagrangeMultiplier(nn.Module):
    """The limit's share against the objective, lambda / (1 + lambda), on the slowest timescale.

    log lambda sums the violations, so that it finds any scale. A term in the recent violations
    damps the swings of that sum (Stooke, Achiam and Abbeel, 2020). It aims a margin inside the
    limit, since a policy that sits on it misses it in half of all evaluations.

    Several limits swing against each other. So their damping is stronger, and grows as the policy's
    steps shrink. One may also be slack for long and then bind, so its sum winds down less far.
    """

    total: Tensor
    recent: Tensor
    share: Tensor
    width: Tensor
    among_several = False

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
        proportional_gain, least_logit = _PROPORTIONAL_GAIN, -_LARGEST_LOGIT
        if self.among_several:
            proportional_gain = _GAIN_AMONG_SEVERAL / max(decay, _LEAST_DECAY)
            least_logit = _LEAST_LOGIT_AMONG_SEVERAL
        self.total.add_(_INTEGRAL_GAIN * decay * violation).clamp_(least_logit, _LARGEST_LOGIT)
        self.share.copy_((self.total + proportional_gain * self.recent).sigmoid())
        self.recent.lerp_(violation, _RECENT_SHARE)
