"""The pieces of a policy-gradient loss, and its diagnostics."""

import torch
from torch import Tensor

LOG_RATIO_LIMIT = 5.0


def ratio_from(log_ratio: Tensor) -> Tensor:
    """The importance ratio, limited so that one trajectory cannot swamp a batch."""
    return log_ratio.clamp(-4 * LOG_RATIO_LIMIT, LOG_RATIO_LIMIT).exp()


def clipped_surrogate(ratio: Tensor, advantage: Tensor, clip: float) -> Tensor:
    """PPO's objective, and the paper's eq. 22, to be maximised."""
    return torch.minimum(ratio * advantage, ratio.clamp(1 - clip, 1 + clip) * advantage).mean()


def minus_group_baseline(values: Tensor, group_size: int, fitted: bool = False) -> Tensor:
    """Each episode's values less the mean of the others in its group (leave one out).

    Where the scenario explains little, that mean only adds noise. With `fitted`, it is a control
    variate, weighted by how well it predicts the values.
    """
    if group_size == 1:
        return values
    groups = values.unflatten(0, (-1, group_size))  # [group, member, ...]
    ahead = (groups - groups.mean(1, keepdim=True)).flatten(0, 1) * group_size / (group_size - 1)
    if not fitted:
        return ahead
    others, centred = values - ahead - values.mean(), values - values.mean()
    weight = (others * centred).sum() / (others.square().sum() + 1e-30)
    return centred - weight.clamp(0, 1) * others


def floored_std(values: Tensor) -> Tensor:
    """Along the first dimension. The floor keeps rounding from being taken for signal."""
    return values.std(0, correction=0) + 1e-4 * values.abs().mean(0) + 1e-12


def standardise(values: Tensor) -> Tensor:
    """Zero mean and unit standard deviation along the first dimension. Ties give zeros."""
    return values if len(values) < 2 else (values - values.mean(0)) / floored_std(values)


@torch.no_grad()
def ratio_diagnostics(ratio: Tensor, clip: float) -> dict[str, Tensor]:
    clipped = (ratio - 1).abs() > clip
    return {
        "ratio": ratio.mean(),
        "clip_fraction": clipped.float().mean(),
        "approx_kl": approx_kl(ratio),
    }


def approx_kl(ratio: Tensor) -> Tensor:
    """An estimate of KL(old policy || new policy) that is never negative."""
    return (ratio - 1 - ratio.log()).mean()


@torch.no_grad()
def explained_variance(value: Tensor, target: Tensor) -> Tensor:
    """1 if the values are perfect, and 0 if a constant does as well, or the targets all tie."""
    variance, unexplained = target.var(correction=0), (target - value).var(correction=0)
    return torch.where(variance > 1e-12, 1 - unexplained / variance, 0.0)
