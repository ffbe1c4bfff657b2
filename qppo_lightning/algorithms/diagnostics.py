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
