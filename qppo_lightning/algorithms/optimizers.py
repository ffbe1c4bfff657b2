"""The optimiser of a policy and its critic."""

from typing import Any

import torch
from torch import nn

from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.policies.policy import Policy


def make_optimizer(
    config: AlgorithmConfig, policy: Policy, critic: list[nn.Parameter], fused: bool
) -> torch.optim.Optimizer:
    """Adam, or the theory's plain steps. A schedule multiplies each group's `first_lr`."""
    output_bias = policy.network.output.bias
    matrices = [p for p in policy.parameters() if p.ndim > 1]
    vectors = [p for p in policy.parameters() if p.ndim <= 1 and p is not output_bias]
    groups: list[dict[str, Any]] = [
        {"params": matrices, "first_lr": config.lr, "weight_decay": config.weight_decay},
        {"params": vectors, "first_lr": config.lr},
        {"params": [output_bias], "first_lr": config.lr * config.bias_lr_scale},
        {"params": critic, "first_lr": getattr(config, "critic_lr", None) or config.lr},
    ]
    if config.plain_steps():
        return torch.optim.SGD(groups, config.lr)
    return torch.optim.AdamW(groups, config.lr, weight_decay=0, fused=fused)


def scale_learning_rates(optimizer: torch.optim.Optimizer, decay: float, for_policy: float) -> None:
    """All rates decay, and the policy's are scaled by a further factor."""
    *policy_groups, critic = optimizer.param_groups
    for group in policy_groups:
        group["lr"] = group["first_lr"] * decay * for_policy
    critic["lr"] = critic["first_lr"] * decay
