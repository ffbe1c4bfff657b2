"""The likelihood of a batch's actions, and the score-function step on it.

Each function takes an `Algorithm` first.
"""

from typing import Any

from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms import losses


def happened(module: Any, episodes: TensorDict, key: str) -> Tensor:
    """The values under `key`, a row for each step that happened."""
    values = episodes[key]
    return values.flatten(0, 1) if module.simulator.fixed_length else values[episodes["mask"]]


def policy_output(module: Any, episodes: TensorDict) -> Tensor:
    """The network's output under the present parameters, a row for each step that happened."""
    mask = happened(module, episodes, "action_mask") if "action_mask" in episodes else None
    output = module.policy.network.in_parts(happened(module, episodes, "inputs"))
    return module.policy.head.restrict(output, mask)


def log_prob(module: Any, episodes: TensorDict, output: Tensor | None = None) -> Tensor:
    """log pi(a_t | s_t) under the present parameters, [episode, time]; zero past an end."""
    output = policy_output(module, episodes) if output is None else output
    rows = module.policy.head.log_prob(output, happened(module, episodes, "choice"))
    if module.simulator.fixed_length:
        return rows.view(episodes.shape)
    return rows.new_zeros(episodes.shape).masked_scatter(episodes["mask"], rows)


def entropy_gain(module: Any, output: Tensor, weight: float) -> Tensor | float:
    """What keeps a policy exploring: the decaying entropy bonus, less the penalty past bounds."""
    head, penalty = module.policy.head, module.config.bound_penalty
    gain = weight * module.decay * head.entropy(output) if weight else 0.0
    return gain - penalty * head.overshoot(output) if penalty else gain


def advantage(module: Any, signal: Tensor) -> Tensor:
    """A signal per episode, less its group's baseline and standardised, as configured."""
    signal = losses.minus_group_baseline(signal, module.group_size)
    return losses.standardise(signal) if module.config.normalize_advantages else signal


def score_function_step(
    module: Any, episodes: TensorDict, signal: Tensor, entropy_bonus: float
) -> None:
    """Step along the mean of signal * sum_t grad log pi(a_t | s_t)."""
    output = policy_output(module, episodes)
    gain = (module.advantage(signal) * log_prob(module, episodes, output).sum(1)).mean()
    module.descend(-gain - entropy_gain(module, output, entropy_bonus))
