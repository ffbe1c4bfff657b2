"""The likelihood of a batch's actions, and the score-function step on it."""

from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import Algorithm, Config
from qppo_lightning.algorithms.losses import minus_group_baseline, standardise
from qppo_lightning.rollouts.batches import pad_steps, valid_steps


class PolicyGradient(Algorithm[Config]):
    """The terms of a likelihood-ratio loss, under the policy's present parameters."""

    def policy_output(self, episodes: TensorDict) -> Tensor:
        """The network's output, [valid step, outputs]."""
        mask = episodes["mask"]
        allowed = valid_steps(episodes["action_mask"], mask) if "action_mask" in episodes else None
        output = self.policy.network.in_parts(valid_steps(episodes["inputs"], mask))
        return self.policy.head.restrict(output, allowed)

    def log_prob(self, episodes: TensorDict, output: Tensor | None = None) -> Tensor:
        """log pi(a_t | s_t), [episode, time]. It is zero past an episode's end."""
        output = self.policy_output(episodes) if output is None else output
        raw_action = valid_steps(episodes["raw_action"], episodes["mask"])
        return pad_steps(self.policy.head.log_prob(output, raw_action), episodes["mask"])

    def exploration_bonus(self, output: Tensor, weight: float) -> Tensor | float:
        """The entropy bonus, less a penalty on means too far past a bound to explore."""
        head, penalty = self.policy.head, self.config.bound_penalty
        bonus = weight * self.decay * head.entropy(output) if weight else 0.0
        if barrier := getattr(self.config, "log_barrier", 0):
            bonus = bonus + barrier * self.decay * head.log_barrier(output)
        return bonus - penalty * head.overshoot(output) if penalty else bonus

    def advantage(self, signal: Tensor) -> Tensor:
        """Each episode's return or utility, less its group's baseline, and standardised if set."""
        advantage = minus_group_baseline(signal, self.collector.groups.size)
        return standardise(advantage) if self.config.normalize_advantages else advantage

    def score_function_step(
        self, episodes: TensorDict, signal: Tensor, entropy_bonus: float
    ) -> None:
        """Step along the mean of signal * sum_t grad log pi(a_t | s_t). `signal` is [episode]."""
        output = self.policy_output(episodes)
        policy_loss = -(self.advantage(signal) * self.log_prob(episodes, output).sum(1)).mean()
        self.optimize(policy_loss - self.exploration_bonus(output, entropy_bonus))
        self.diagnostics.add_losses(policy_loss=policy_loss)
