"""What a quantile-based algorithm maximises.

An objective names the quantiles to track, and turns a return into a utility whose policy
gradient, with those quantiles held fixed, points the same way as the objective's.
"""

import abc
import math

import torch
from torch import Tensor

from qppo_lightning.config.trust import import_named
from qppo_lightning.errors import InputError
from qppo_lightning.risk import measures


class Objective(abc.ABC):
    """A risk measure of the return for a tail of share `alpha`. Larger is better."""

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    @property
    def levels(self) -> tuple[float, ...]:
        """The levels of the quantiles that `utility` needs, in rising order."""
        return (self.alpha,)

    @abc.abstractmethod
    def value(self, returns: Tensor) -> Tensor:
        """The objective of a sample, along the first dimension."""

    @abc.abstractmethod
    def utility(self, returns: Tensor, quantiles: Tensor, spread: Tensor | None = None) -> Tensor:
        """The utility of each return, given `quantiles` of shape [..., levels].

        With a `spread`, it is the expected utility of `returns + spread * Z` for a standard
        normal Z. That serves both to smooth it and to value an unfinished episode.
        """


class Quantile(Objective):
    """The paper's objective. Its utility is -1{R <= q}."""

    def value(self, returns: Tensor) -> Tensor:
        return measures.quantile(returns, self.alpha)

    def utility(self, returns: Tensor, quantiles: Tensor, spread: Tensor | None = None) -> Tensor:
        gap = quantiles[..., 0] - returns
        return -(gap >= 0).to(returns.dtype) if spread is None else -_normal_cdf(gap / spread)


class Distortion(Objective):
    """A distortion risk measure, the integral of q(u) dg(u). Subclasses give g as `distort`.

    Its utility is piecewise linear, with slope g' between the tracked quantiles. That is exact
    if g bends only at `levels`, and otherwise follows g's linear interpolation there.
    """

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(sorted({self.alpha, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9}))

    @abc.abstractmethod
    def distort(self, level: Tensor) -> Tensor:
        """g, which rises from g(0) = 0 to g(1) = 1. A concave g is averse to risk."""

    def value(self, returns: Tensor) -> Tensor:
        return measures.distorted_mean(returns, self.distort)

    def utility(self, returns: Tensor, quantiles: Tensor, spread: Tensor | None = None) -> Tensor:
        slopes = self.slopes().to(returns)
        gap = quantiles - returns.unsqueeze(-1)
        if spread is None:
            shortfall = gap.clamp(min=0)
        else:
            z = gap / spread.unsqueeze(-1)
            density = torch.exp(-0.5 * z.clamp(-8, 8).square()) / math.sqrt(2 * math.pi)
            shortfall = gap * _normal_cdf(z) + spread.unsqueeze(-1) * density
        return (shortfall * slopes.diff()).sum(-1) - slopes[-1] * gap[..., -1]

    def slopes(self) -> Tensor:
        """g's slope below, between and above the levels."""
        knots = torch.tensor([0.0, *self.levels, 1.0], dtype=torch.float64)
        heights = self.distort(knots)
        slopes = heights.diff() / knots.diff()
        if not ((slopes >= -1e-9).all() and abs(heights[0]) + abs(heights[-1] - 1) < 1e-6):
            raise InputError(f"{type(self).__name__}.distort must rise from 0 at 0 to 1 at 1.")
        return slopes


class MeanCVaR(Distortion):
    """mean_weight * mean + (1 - mean_weight) * CVaR."""

    def __init__(self, alpha: float, mean_weight: float = 0.5) -> None:
        super().__init__(alpha)
        self.mean_weight = mean_weight

    @property
    def levels(self) -> tuple[float, ...]:
        return (self.alpha,)

    def distort(self, level: Tensor) -> Tensor:
        return torch.lerp((level / self.alpha).clamp(max=1), level, self.mean_weight)


class CVaR(MeanCVaR):
    """The mean of the worst share alpha of returns. Its utility is min(R - q, 0) / alpha."""

    def __init__(self, alpha: float) -> None:
        super().__init__(alpha, mean_weight=0.0)


def _normal_cdf(z: Tensor) -> Tensor:
    # Past 8 deviations the gradient is a denormal number, which is slow on a CPU.
    return torch.special.ndtr(z.clamp(-8, 8))


def make_objective(name: str, alpha: float, mean_weight: float) -> Objective:
    """A built-in objective, or a user's `module:Class`, which is called with alpha."""
    built_in = {
        "quantile": Quantile(alpha),
        "cvar": CVaR(alpha),
        "mean_cvar": MeanCVaR(alpha, mean_weight),
        "mean": MeanCVaR(alpha, 1.0),
    }
    if name in built_in:
        return built_in[name]
    found = import_named("objective", name)
    if not (isinstance(found, type) and issubclass(found, Objective)):
        raise InputError(f"objective={name} is not a subclass of qppo_lightning.Objective.")
    return found(alpha)
