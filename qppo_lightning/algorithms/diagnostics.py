"""The figures that show how an iteration went."""

from collections import defaultdict

import torch
from torch import Tensor


class Diagnostics(dict[str, Tensor]):
    """One iteration's figures by name. A loss is the mean over its gradient steps."""

    def __init__(self) -> None:
        super().__init__()
        self._losses: dict[str, list[Tensor]] = defaultdict(list)

    def add_losses(self, **losses: Tensor) -> None:
        for name, loss in losses.items():
            self._losses[name].append(loss.detach())

    def with_losses(self) -> dict[str, Tensor]:
        return {**self, **{name: torch.stack(own).mean() for name, own in self._losses.items()}}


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
