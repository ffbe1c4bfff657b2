"""What a portfolio's policy sees, in training and in today's decision."""

import torch
from torch import Tensor


def observe(statistics: Tensor, positions: Tensor, prices: Tensor) -> Tensor:
    """The window's statistics, the shares held, and prices that were 1 at the first step."""
    return torch.cat([statistics, positions, prices], -1)


def window_statistics(returns: Tensor, window: int) -> Tensor:
    """The mean and sample covariance (lower triangle by rows) of every window of `returns`.

    [time, markets, assets] -> [time - window + 1, markets, features]
    """
    assets = returns.shape[-1]
    sums = _window_sums(returns, window)
    parts = [sums / window]
    for row in range(assets):
        products = _window_sums(returns[..., row, None] * returns[..., : row + 1], window)
        products.addcmul_(sums[..., row, None], parts[0][..., : row + 1], value=-1)
        parts.append(products.div_(window - 1))
    return torch.cat(parts, -1)


def _window_sums(values: Tensor, window: int) -> Tensor:
    totals = values.cumsum(0)
    sums = totals[window - 1 :].clone()
    sums[1:] -= totals[:-window]
    return sums
