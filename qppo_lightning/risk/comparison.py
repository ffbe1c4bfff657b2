"""The difference between two policies that met the same episodes."""

import math
from typing import NamedTuple

import torch
from scipy import stats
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


def block_difference(objective: Objective, first: Tensor, second: Tensor, block: int) -> Difference:
    """The same for two series over time, resampled in circular blocks of neighbouring values."""
    pairs, count = torch.stack([first, second]).double(), len(first)
    value = float(objective.value(pairs[0]) - objective.value(pairs[1]))
    block = max(min(block, count // 2), 1)
    blocks, generator = math.ceil(count / block), torch.Generator().manual_seed(0)
    starts = torch.randint(count, (blocks, 1, _RESAMPLES), generator=generator)
    rows = (starts + torch.arange(block)[:, None]).flatten(0, 1)[:count] % count
    draws = objective.value(pairs[0][rows]) - objective.value(pairs[1][rows])
    # Few blocks understate the spread, and estimate it poorly.
    freedom = max(blocks - 1, 1)
    margin = float(stats.t.ppf(0.975, freedom) * math.sqrt(blocks / freedom) * draws.std())
    return Difference(value, value - margin, value + margin)
