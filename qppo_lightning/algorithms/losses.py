"""The pieces of a policy-gradient loss."""

from __future__ import annotations

import torch
from torch import Tensor

LOG_RATIO_LIMIT = 5.0


def ratio_from(log_ratio: Tensor) -> Tensor:
    """The importance ratio, limited so that one trajectory cannot swamp a batch."""
    return log_ratio.clamp(-4 * LOG_RATIO_LIMIT, LOG_RATIO_LIMIT).exp()


def clipped_surrogate(ratio: Tensor, advantage: Tensor, clip: float) -> Tensor:
    """The objective of the paper's section 5.3, to be maximised."""
    return torch.minimum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()


@torch.no_grad()
def ratio_diagnostics(ratio: Tensor, clip: float) -> dict[str, Tensor]:
    return {
        "ratio": ratio.mean(),
        "clip_fraction": ((ratio - 1).abs() > clip).float().mean(),
        "approx_kl": (ratio - 1 - ratio.log()).mean(),
    }


def minus_group_baseline(signal: Tensor, group_size: int, fitted: bool = False) -> Tensor:
    """Each episode's signal less the mean of the others in its group.

    Where shared luck explains little, that mean only adds noise. With `fitted`, it is weighted by
    how well it predicts the signal.
    """
    if group_size == 1:
        return signal
    groups = signal.unflatten(0, (-1, group_size))
    ahead = (groups - groups.mean(1, keepdim=True)).flatten(0, 1) * group_size / (group_size - 1)
    if not fitted:
        return ahead
    others, centred = signal - ahead - signal.mean(), signal - signal.mean()
    weight = (others * centred).sum() / (others.square().sum() + 1e-30)
    return centred - weight.clamp(0, 1) * others


def spread(values: Tensor) -> Tensor:
    """The deviation along the first dimension, floored so that rounding is not taken for signal."""
    return values.std(0, correction=0) + 1e-4 * values.abs().mean(0) + 1e-12


def standardise(values: Tensor) -> Tensor:
    """Zero mean and unit deviation along the first dimension. Ties give zeros."""
    return values if len(values) < 2 else (values - values.mean(0)) / spread(values)
