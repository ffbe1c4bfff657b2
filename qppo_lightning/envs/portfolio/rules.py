"""Static long-only portfolios under normal returns, with no fees or compounding."""

from __future__ import annotations

import numpy as np
import torch
from scipy import optimize

from qppo_lightning.risk import Objective


def best_weights(mean: np.ndarray, covariance: np.ndarray, objective: Objective) -> np.ndarray:
    """For normal returns, any objective is the mean plus a multiple of the spread."""
    count = 200_001
    normal = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    return _maximise(mean, covariance, float(objective.value(normal)))


def minimum_variance(covariance: np.ndarray) -> np.ndarray:
    return _maximise(np.zeros(len(covariance)), covariance, -1.0)


def _maximise(mean: np.ndarray, covariance: np.ndarray, spread_weight: float) -> np.ndarray:
    assets = len(mean)
    spreads = np.sqrt(np.diag(covariance))
    if spread_weight >= 0:  # a convex function peaks at a corner
        return np.eye(assets)[np.argmax(mean + spread_weight * spreads)]
    scale = max(spreads.max(), np.abs(mean).max(), 1e-12)
    mean, covariance = mean / scale, covariance / scale**2

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        # The floor rounds off the kink at a perfect hedge.
        spread = np.sqrt(max(weights @ covariance @ weights, 0) + 1e-12)
        gradient = mean + spread_weight * covariance @ weights / spread
        return -(mean @ weights + spread_weight * spread), -gradient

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
