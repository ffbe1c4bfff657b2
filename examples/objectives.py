"""Risk measures of your own. From the checkout:

qppo train algo=qppo_gae env=inventory_uniform objective=examples.objectives:MostlyTail
"""

import torch

from qppo_lightning import Distortion


class MostlyTail(Distortion):
    """A mean-CVaR mix: a quarter of the mean and three quarters of the CVaR."""

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.alpha,)  # g bends only there

    def distort(self, level: torch.Tensor) -> torch.Tensor:
        return 0.25 * level + 0.75 * (level / self.alpha).clamp(max=1)


class WorstOfThree(Distortion):
    """The expected worst of three episodes. A smooth g is followed on a default grid of levels."""

    def distort(self, level: torch.Tensor) -> torch.Tensor:
        return 1 - (1 - level) ** 3
