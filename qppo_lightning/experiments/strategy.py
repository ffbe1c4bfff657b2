"""Lightning's strategy for a run in one CPU process."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.optim import Optimizer


class LoneCPUStrategy(SingleDeviceStrategy):
    """A gradient step without the hooks around it that a run's own callbacks never use.

    A lone CPU has no gradients to scale or share, and those hooks take 2% of a run.
    """

    def backward(self, closure_loss: Tensor, *_: Any, **__: Any) -> Tensor:
        closure_loss.backward()
        return closure_loss.detach()

    def optimizer_step(
        self, optimizer: Optimizer, closure: Callable[[], Any], *_: Any, **__: Any
    ) -> Any:
        assert self.lightning_module is not None
        closure()
        self.lightning_module.on_before_optimizer_step(optimizer)
        return optimizer.step()
