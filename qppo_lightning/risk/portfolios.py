"""Static long-only portfolios, without fees. A sample of returns has shape [rows, assets]."""

import numpy as np
import torch
from scipy import optimize, sparse

from qppo_lightning.risk.objectives import Objective

_HEAVY = 1e3  # the weight of the budget's row among the least squares


def shrunk_covariance(returns: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's (2004) mix of the sample covariance and a multiple of the identity."""
    centred = returns - returns.mean(0)
    sample = centred.T @ centred / len(centred)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    distance = np.square(sample - target).sum()
    noise = (np.square(np.square(centred).sum(1)).mean() - np.square(sample).sum()) / len(centred)
    return sample + min(noise / max(distance, 1e-300), 1) * (target - sample)


def minimum_variance(covariance: np.ndarray, cap: float = 1.0) -> np.ndarray:
    """As least squares within bounds, which is far quicker than a general solver."""
    assets = len(covariance)
    scaled = covariance / max(np.trace(covariance) / assets, 1e-300) + 1e-10 * np.eye(assets)
    rows = np.vstack([np.linalg.cholesky(scaled).T, np.full(assets, _HEAVY)])
    wanted = np.append(np.zeros(assets), _HEAVY)
    weights = optimize.nnls(rows, wanted, maxiter=30 * assets)[0]
    if weights.max() > cap:
        weights = optimize.lsq_linear(rows, wanted, (0, cap), "bvls").x
    return weights.clip(min=0) / weights.sum()


def minimum_cvar(returns: np.ndarray, cap: float, alpha: float) -> np.ndarray:
    """Rockafellar and Uryasev's linear programme, over the weights, the VaR and each shortfall."""
    rows, assets = returns.shape
    losses = -returns / max(returns.std(), 1e-300)
    found = optimize.linprog(
        np.concatenate([np.zeros(assets), [1], np.full(rows, 1 / (alpha * rows))]),
        A_ub=sparse.hstack([losses, -np.ones((rows, 1)), -sparse.identity(rows)]),
        b_ub=np.zeros(rows),
        A_eq=[[1] * assets + [0] * (rows + 1)],
        b_eq=[1],
        bounds=[(0, cap)] * assets + [(None, None)] + [(0, None)] * rows,
    )
    weights = found.x[:assets].clip(min=0) if found.success else np.ones(assets)
    return weights / weights.sum()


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

    result = optimize.minimize(
        loss,
        np.full(assets, 1 / assets),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * assets,
        constraints=optimize.LinearConstraint(np.ones(assets), 1, 1),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    weights = result.x.clip(min=0)
    return weights / weights.sum()
