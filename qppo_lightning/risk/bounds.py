"""How much truncated trajectories can cost (the paper's section 5.1)."""

from statistics import NormalDist

from qppo_lightning.errors import InputError


def truncation_bound(horizon: int, min_length: int, discount: float, reward_bound: float) -> float:
    """The most quantile that is lost by optimising lengths T0..T in place of T alone.

    It is 2 C discount^T0 / ((T - T0 + 1) (1 - discount)^2), for rewards within [-C, C].
    """
    if not 1 <= min_length <= horizon:
        raise InputError(f"min_length must lie between 1 and the horizon, not {min_length}.")
    if not 0 < discount < 1:
        raise InputError(f"The bound needs a discount between 0 and 1, not {discount}.")
    lengths = horizon - min_length + 1
    return 2 * reward_bound * discount**min_length / (lengths * (1 - discount) ** 2)


def gaussian_reward_bound(alpha: float, max_mean: float, max_std: float) -> float:
    """The `reward_bound` to use for normal rewards with |mean| and deviation below these."""
    return max_mean + max_std * abs(NormalDist().inv_cdf(alpha))


def shortest_length(horizon: int, discount: float, reward_bound: float, tolerance: float) -> int:
    """The smallest T0 whose bound is within `tolerance`; else the horizon, which loses nothing."""
    for min_length in range(1, horizon):
        if truncation_bound(horizon, min_length, discount, reward_bound) <= tolerance:
            return min_length
    return horizon
