"""Running standardisation."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_LIMIT = 10.0


class Scaler(nn.Module):
    """Standardises the last dimension. It is the identity, clipping aside, until updated.

    With `only`, the other columns pass unchanged.
    """

    sums: Tensor
    mean: Tensor
    inverse_std: Tensor
    only: Tensor | None

    def __init__(self, features: int, only: Tensor | None = None) -> None:
        super().__init__()
        features = features if only is None else len(only)
        self.register_buffer("only", only, persistent=False)
        self.register_buffer("sums", torch.zeros(3, features, dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("inverse_std", torch.ones(features))

    def forward(self, values: Tensor) -> Tensor:
        if self.only is None:
            return self._standardise(values)
        return values.index_copy(-1, self.only, self._standardise(values[..., self.only]))

    def _standardise(self, values: Tensor) -> Tensor:
        return (values - self.mean).mul_(self.inverse_std).clamp_(-_LIMIT, _LIMIT)

    @torch.no_grad()
    def update(
        self,
        rows: Tensor,
        all_reduce_sum: Callable[[Tensor], Tensor] = lambda sums: sums,
        weight: float = 1.0,
    ) -> None:
        """Add rows to the statistics, each with this `weight`."""
        if not len(self.mean):
            return
        rows = (rows if self.only is None else rows[:, self.only]).double()
        count = torch.full_like(self.sums[0], len(rows))
        sums = all_reduce_sum(torch.stack([count, rows.sum(0), rows.square().sum(0)]))
        self.sums += weight * sums
        mean, mean_square = self.sums[1:] / self.sums[0]
        variance = mean_square - mean.square()
        varies = variance > 1e-11 * mean_square  # anything less is rounding
        self.mean.copy_(mean)
        self.inverse_std.copy_(torch.where(varies, variance.rsqrt(), 1.0))
