"""Risk measures, objectives and the quantile tracker: tensors in, tensors out.

Everything is stated for returns, so larger is better and the tail is the lower one.
"""

from qppo_lightning.risk.bounds import gaussian_reward_bound, shortest_length, truncation_bound
from qppo_lightning.risk.limits import Limit as Limit
from qppo_lightning.risk.limits import Limits as Limits
from qppo_lightning.risk.limits import make_limits as make_limits
from qppo_lightning.risk.measures import cvar, quantile, quantile_interval, unbounded_ends
from qppo_lightning.risk.objectives import CVaR, Distortion, MeanCVaR, Objective, Quantile
from qppo_lightning.risk.tracker import QuantileTracker

__all__ = [
    "CVaR",
    "Distortion",
    "MeanCVaR",
    "Objective",
    "Quantile",
    "QuantileTracker",
    "cvar",
    "gaussian_reward_bound",
    "quantile",
    "quantile_interval",
    "shortest_length",
    "truncation_bound",
    "unbounded_ends",
]
