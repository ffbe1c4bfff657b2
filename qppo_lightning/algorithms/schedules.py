"""Step sizes as a function of progress, so that they need no state of their own."""

from typing import NamedTuple

from qppo_lightning.config.algorithms import AlgorithmConfig, QuantileConfig


class Progress(NamedTuple):
    """How far training has come, summed over all processes."""

    episodes: int = 0
    env_steps: int = 0
    iterations: int = 0


def policy_factor(config: AlgorithmConfig, progress: Progress, fraction: float) -> float:
    """The paper's gamma_k over gamma_1, at this `fraction` of the run."""
    if config.schedule == "power":
        return (progress.iterations + 1) ** -config.lr_power
    if config.schedule == "stepped":
        return config.lr_decay ** (progress.episodes // config.lr_decay_episodes)
    return max(1 - fraction, 0) if config.schedule == "linear" else 1.0


def quantile_step_size(config: QuantileConfig, progress: Progress) -> float:
    """The paper's beta_k. It shrinks more slowly than the policy's step, or not at all."""
    if config.schedule == "power":
        return config.quantile_lr * (progress.iterations + 1) ** -config.quantile_lr_power
    if config.schedule == "stepped":
        decays = progress.episodes // config.lr_decay_episodes
        return config.quantile_lr * ((1 + config.lr_decay) / 2) ** decays
    return config.quantile_lr
