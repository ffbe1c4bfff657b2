"""The safest long-only weights for a sample of returns, of shape [rows, assets]."""

import numpy as np
from scipy import optimize, sparse

_HEAVY = 1e3  # the weight of the budget's row among the least squares


def shrunk_covariance(returns: np.ndarray) -> np.ndarray:
    """Ledoit and Wolf's (2004) mix of the sample covariance and a multiple of the identity."""
    centred = returns - returns.mean(0)
    sample = centred.T @ centred / len(centred)
    target = np.trace(sample) / len(sample) * np.eye(len(sample))
    distance = np.square(sample - target).sum()
    noise = (np.square(np.square(centred).sum(1)).mean() - np.square(sample).sum()) / len(centred)
    return sample + min(noise / max(distance, 1e-300), 1) * (target - sample)


def minimum_variance(returns: np.ndarray, cap: float) -> np.ndarray:
    """As least squares within bounds, which is far quicker than a general solver."""
    covariance, assets = shrunk_covariance(returns), returns.shape[1]
    scaled = covariance / max(np.trace(covariance) / assets, 1e-300) + 1e-10 * np.eye(assets)
    rows = np.vstack([np.linalg.cholesky(scaled).T, np.full(assets, _HEAVY)])
    wanted = np.append(np.zeros(assets), _HEAVY)
    weights = optimize.nnls(rows, wanted, maxiter=30 * assets)[0]
    if weights.max() > cap:
        weights = optimize.lsq_linear(rows, wanted, (0, cap), "bvls").x
    return weights.clip(min=0) / weights.sum()


def minimum_cvar(returns: np.ndarray, cap: float, alpha: float) -> np.ndarray:
    """Rockafellar and Uryasev's linear programme, over the weights, a level and each shortfall."""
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
