"""The difference between two policies that met the same episodes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qppo_lightning.risk.objectives import Objective

_RESAMPLES, _LARGEST_RESAMPLE = 400, 5_000


class Difference(NamedTuple):
    """How far one policy's objective lies above another's, with a 95% interval."""

    value: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        """`better`, `worse`, or `level` if the interval holds zero."""
        return "better" if self.low > 0 else "worse" if self.high < 0 else "level"

    @property
    def likely_better(self) -> bool:
        """Whether the difference is positive by about one standard error."""
        return self.value > (self.value - self.low) / 2


def paired_difference(
    objective: Objective, first: Tensor, second: Tensor, independent: int | None = None
) -> Difference:
    """A bootstrap over pairs of returns. `independent` counts the episodes, if they overlap."""
    pairs = torch.stack([first, second]).double().cpu()
    value = float(objective.value(pairs[0]) - objective.value(pairs[1]))
    count = min(independent or len(first), len(first))
    size = min(count, _LARGEST_RESAMPLE)
    rows = torch.randint(len(first), (size, _RESAMPLES), generator=torch.Generator().manual_seed(0))
    draws = objective.value(pairs[0][rows]) - objective.value(pairs[1][rows])
    errors = (draws - value) * math.sqrt(size / count)
    below, above = errors.quantile(errors.new_tensor([0.025, 0.975])).tolist()
    return Difference(value, value + min(below, 0), value + max(above, 0))
