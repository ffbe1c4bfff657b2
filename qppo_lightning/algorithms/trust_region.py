"""Keeps an update near the policy that drew its episodes."""

from collections.abc import Callable

import torch
from torch import Tensor

from qppo_lightning.algorithms.losses import approx_kl, ratio_from


class TrustRegion:
    """Stops an update that goes past `target_kl`, and scales the next one's steps to fit.

    Stopping alone would not do: as exploration narrows, one step of a fixed size goes too far.
    """

    def __init__(
        self, target_kl: float | None, all_reduce_mean: Callable[[Tensor], Tensor]
    ) -> None:
        self.target_kl = target_kl
        self.all_reduce_mean = all_reduce_mean
        self.scale = 1.0
        """The factor on the policy's step size."""
        self._kl = 0.0

    @torch.no_grad()
    def kl_exceeded(self, log_ratio: Tensor) -> bool:
        """Whether the update must stop, given each step's log-ratio. All processes agree."""
        if self.target_kl is None:
            return False
        self._kl = float(self.all_reduce_mean(approx_kl(ratio_from(log_ratio))))
        return self._kl > 1.5 * self.target_kl

    def adapt(self) -> None:
        """After an update, aim the next at half the target, which leaves room for noise."""
        if self.target_kl is not None:
            wanted = (self.target_kl / 2 / max(self._kl, 1e-12)) ** 0.25
            self.scale = min(self.scale * min(max(wanted, 0.5), 1.25), 1.0)
