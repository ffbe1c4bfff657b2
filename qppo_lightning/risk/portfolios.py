"""Static long-only portfolios, without fees. A sample of returns has shape [rows, assets]."""

from typing import NamedTuple

import numpy as np
import scipy
import torch

from qppo_lightning.risk.objectives import Objective

_MOST_TO_ORDER = 150  # assets; the optimal order of a tree's leaves takes cubic time
_HEAVY = 1e3  # the weight of the budget's row among the least squares


class Bounds(NamedTuple):
    """Each asset's least and largest weight, and the largest of each group."""

    low: np.ndarray
    high: np.ndarray
    members: np.ndarray
    """[groups, assets]. An asset is in at most one."""
    limits: np.ndarray

    @staticmethod
    def of(cap: "float | Bounds", assets: int) -> "Bounds":
        if isinstance(cap, Bounds):
            return cap
        no_groups = np.zeros((0, assets), bool), np.zeros(0)
        return Bounds(np.zeros(assets), np.full(assets, cap), *no_groups)

    def among(self, chosen: np.ndarray, share: float = 1.0) -> "Bounds":
        """For the `chosen` assets alone, as parts of this `share` of the portfolio."""
        low, high = self.low[chosen] / share, (self.high[chosen] / share).clip(max=1)
        return Bounds(low, high, self.members[:, chosen], (self.limits / share).clip(0, 1))

    def most(self, listed: np.ndarray) -> np.ndarray:
        """The largest sum of weights, for each row of flags for the assets that can be held."""
        in_groups = np.minimum(listed @ (self.high * self.members).T, self.limits).sum(-1)
        return in_groups + listed @ (self.high * ~self.members.any(0))

    def loosened(self) -> "Bounds":
        """With the largest weights raised in proportion, if they do not add up to 1."""
        factor = 1 / np.clip(self.most(np.ones(len(self.low))), 1e-9, 1)
        return self._replace(high=self.high * factor, limits=self.limits * factor)


def shrunk_covariance(returns: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's (2004) mix of the sample covariance and a multiple of the identity."""
    centred = returns - returns.mean(0)
    sample = centred.T @ centred / len(centred)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    distance = np.square(sample - target).sum()
    noise = (np.square(np.square(centred).sum(1)).mean() - np.square(sample).sum()) / len(centred)
    return sample + min(noise / max(distance, 1e-300), 1) * (target - sample)


def minimum_variance(covariance: np.ndarray, cap: float | Bounds = 1.0) -> np.ndarray:
    """As least squares within bounds, which is far quicker than a general solver.

    Each group has a further variable for the room that is left under its limit.
    """
    low, high, members, limits = Bounds.of(cap, assets := len(covariance))
    rows = np.vstack([np.linalg.cholesky(_scaled(covariance)).T, np.full(assets, _HEAVY)])
    rows = scipy.linalg.block_diag(rows, _HEAVY * np.eye(len(limits)))
    rows[assets + 1 :, :assets] = _HEAVY * members
    wanted = np.concatenate([np.zeros(assets), [_HEAVY], _HEAVY * limits])
    low, room = np.append(low, 0 * limits), np.append(high - low, 1 + 0 * limits)
    wanted = wanted - rows @ low
    above = scipy.optimize.nnls(rows, wanted, maxiter=30 * len(low))[0]
    if (above > room).any():
        above = scipy.optimize.lsq_linear(rows, wanted, (0, room + 1e-12), "bvls").x
    weights = (low + above.clip(min=0))[:assets]
    return weights / weights.sum()


def minimum_cvar(returns: np.ndarray, cap: float | Bounds, alpha: float) -> np.ndarray:
    """Rockafellar and Uryasev's linear programme, over the weights, the VaR and each shortfall."""
    rows, assets = returns.shape
    low, high, members, limits = Bounds.of(cap, assets)
    losses = -returns / max(returns.std(), 1e-300)
    found = scipy.optimize.linprog(
        np.concatenate([np.zeros(assets), [1], np.full(rows, 1 / (alpha * rows))]),
        A_ub=scipy.sparse.bmat(
            [
                [losses, -np.ones((rows, 1)), -scipy.sparse.identity(rows)],
                [1.0 * members, None, None],
            ]
        ),
        b_ub=np.append(np.zeros(rows), limits),
        A_eq=[[1] * assets + [0] * (rows + 1)],
        b_eq=[1],
        bounds=[*zip(low, high, strict=True), (None, None), *[(0, None)] * rows],
    )
    weights = found.x[:assets].clip(min=0) if found.success else np.ones(assets)
    return weights / weights.sum()


def risk_parity(covariance: np.ndarray) -> np.ndarray:
    """Equal contributions to the variance, as the minimum of Spinu's (2013) convex function."""
    stds = np.sqrt(np.diag(scaled := _scaled(covariance)))
    correlation = scaled / np.outer(stds, stds)

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        contributions = np.exp(logs) * (correlation @ np.exp(logs))
        return contributions.sum() / 2 - logs.sum(), contributions - 1

    start = np.full(len(stds), -np.log(correlation.mean() * len(stds) + 1e-6) / 2)
    found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-12)
    weights = np.exp(found.x) / stds
    return weights / weights.sum()


def hierarchical_risk_parity(covariance: np.ndarray) -> np.ndarray:
    """López de Prado's (2016) bisection of the assets, in the order of Ward's clusters."""
    variances = np.diag(covariance := _scaled(covariance))
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    distances = np.sqrt((1 - correlation).clip(min=0) / 2)[np.triu_indices(len(variances), 1)]
    tree = scipy.cluster.hierarchy.linkage(
        distances, "ward", optimal_ordering=len(variances) <= _MOST_TO_ORDER
    )
    order = scipy.cluster.hierarchy.leaves_list(tree)
    ordered, inverse = covariance[np.ix_(order, order)], 1 / variances[order]
    weights, clusters = np.ones(len(order)), [slice(0, len(order))]
    for cluster in clusters:
        middle = (cluster.start + cluster.stop) // 2
        halves = slice(cluster.start, middle), slice(middle, cluster.stop)
        risks = [inverse[h] @ ordered[h, h] @ inverse[h] / inverse[h].sum() ** 2 for h in halves]
        for half, other in zip(halves, reversed(risks), strict=True):
            weights[half] *= other / sum(risks)
            clusters += [half] * (half.stop - half.start > 1)
    return weights[np.argsort(order)]


def _scaled(covariance: np.ndarray) -> np.ndarray:
    """Of a mean variance of 1, and positive definite."""
    assets = len(covariance)
    return covariance / max(np.trace(covariance) / assets, 1e-300) + 1e-10 * np.eye(assets)


def markowitz(mean: np.ndarray, covariance: np.ndarray, objective: Objective) -> np.ndarray:
    """For normal returns, any objective is the mean plus a multiple of the standard deviation."""
    count, assets = 200_001, len(mean)
    normal = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    std_weight, stds = float(objective.value(normal)), np.sqrt(np.diag(covariance))
    if std_weight >= 0:  # a convex function peaks at a corner
        return np.eye(assets)[np.argmax(mean + std_weight * stds)]
    scale = max(stds.max(), np.abs(mean).max(), 1e-12)
    mean, covariance = mean / scale, covariance / scale**2

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # The floor rounds off the kink at a perfect hedge.
        std = np.sqrt(max(weights @ covariance @ weights, 0) + 1e-12)
        gradient = mean + std_weight * covariance @ weights / std
        return -(mean @ weights + std_weight * std), -gradient

    result = scipy.optimize.minimize(
        loss,
        np.full(assets, 1 / assets),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * assets,
        constraints=scipy.optimize.LinearConstraint(np.ones(assets), 1, 1),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    weights = result.x.clip(min=0)
    return weights / weights.sum()
