"""Risk measures of a sample. Episodes lie along the first dimension."""

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

_FEWEST_FOR_A_MEAN, _FEWEST_IN_THE_TAIL = 300, 10


def quantile(returns: Tensor, alpha: float) -> Tensor:
    """The value at risk, inf{r : P(R <= r) >= alpha} (the paper's section 3.3)."""
    rank = math.ceil(alpha * len(returns) - 1e-9)  # 0.07 * 100 is a little over 7
    if returns.ndim > 1:
        return _sorted(returns)[max(rank, 1) - 1]
    return returns.kthvalue(max(rank, 1), dim=0).values


def distorted_mean(returns: Tensor, distort: Callable[[Tensor], Tensor]) -> Tensor:
    """The integral of q(u) dg(u) over (0, 1), for a distortion g that rises from 0 to 1."""
    levels = torch.linspace(0, 1, len(returns) + 1, dtype=torch.float64, device=returns.device)
    ordered = _sorted(returns).double()
    return torch.tensordot(distort(levels).diff(), ordered, dims=1).to(returns.dtype)


def cvar(returns: Tensor, alpha: float) -> Tensor:
    """The mean of the worst share `alpha` of returns: the mean of q(u) over (0, alpha)."""
    return distorted_mean(returns, lambda level: (level / alpha).clamp(max=1))


def quantile_interval(
    returns: Tensor, alpha: float, independent: int | None = None
) -> tuple[float, float]:
    """A distribution-free 95% interval for the quantile, from two order statistics.

    `independent` is the number of independent episodes, if they overlap. A sample too small
    to bound the quantile gives its own extreme for that end, which `unbounded_ends` names.
    """
    count = independent or len(returns)
    low, high = scipy.stats.binom.ppf([0.025, 0.975], count, alpha)
    ends = (quantile(returns, min(rank / count, 1.0)) for rank in (low, high + 1))
    return float(next(ends)), float(next(ends))


def unbounded_ends(count: int, alpha: float) -> list[str]:
    """The ends of `quantile_interval` that this many independent episodes cannot bound."""
    probabilities = {"lower": (1 - alpha) ** count, "upper": alpha**count}
    return [end for end, all_on_one_side in probabilities.items() if all_on_one_side >= 0.025]


def cvar_interval(
    returns: Tensor, alpha: float, independent: int | None = None
) -> tuple[float, float]:
    """A 95% interval for the CVaR, which at `alpha` = 1 is the mean.

    The CVaR is the mean of q + min(R - q, 0) / alpha, a skewed variable. So Student's interval is
    widened on one side, by Hall's (1992) transformation.
    """
    count, q = independent or len(returns), quantile(returns, alpha)
    terms = (q + (returns - q).clamp(max=0) / alpha).double()
    centre, std = float(terms.mean()), float(terms.std(correction=int(len(terms) > 1)))
    if not std > 1e-12 * abs(centre):
        return centre, centre
    t = scipy.stats.t.isf(0.025, max(count * alpha - 1, 1))
    a = float(((terms - centre) / std).pow(3).mean()) / (6 * count**0.5) or 1e-9
    below, above = (np.cbrt(1 + 6 * a * (np.array([t, -t]) - a)) - 1) / (2 * a)
    error = std / count**0.5
    return centre - error * float(max(below, t)), centre - error * float(min(above, -t))


def unbounded_cvar_ends(count: int, alpha: float) -> list[str]:
    """Too few independent episodes may have missed a rare, large loss or gain altogether."""
    return (
        ["lower", "upper"]
        if count < _FEWEST_FOR_A_MEAN or count * alpha < _FEWEST_IN_THE_TAIL
        else []
    )


def _sorted(returns: Tensor) -> Tensor:
    """Along the first dimension. On a bootstrap's resamples, NumPy is several times as fast."""
    if returns.is_cpu and returns.dtype == torch.float64 and not returns.requires_grad:
        return torch.from_numpy(np.sort(returns.numpy(), axis=0))
    return returns.sort(dim=0).values
