"""An off-policy actor-critic for the entropic risk. This algorithm is ours, not the paper's.

A quantile has no Bellman equation, but -log E exp(-beta R) / beta has. So a step with a rare shock
can be replayed many times. beta follows the objective: for normal returns, the two then weigh the
deviation against the mean alike.
"""

import copy
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from torch.nn import functional as F
from torchrl.objectives import LossModule, SoftUpdate

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.algorithms.transitions import Transitions
from qppo_lightning.config.algorithms import ReplayConfig
from qppo_lightning.errors import UnsuitedError
from qppo_lightning.policies.heads import CategoricalHead, GaussianHead
from qppo_lightning.policies.networks import FLAT_BODIES, Network

_RETURNS_KEPT, _LEAST_EXPLORATION, _STEPS_A_TARGET_UPDATE = 300, 0.02, 4


def entropic_loss(error: Tensor, beta: Tensor) -> Tensor:
    """Its minimum over Q, for error = Q - target, is the targets' entropic risk.

    It is (exp(e) - e - 1) / beta^2 for e = beta * error, and a straight line past e = 4.
    """
    e = beta * error
    bent = e.clamp(max=4)
    return ((bent.expm1() * (1 + e - bent) - bent) / beta.square()).mean()


class EntropicActorCritic(Algorithm[ReplayConfig]):
    """DDPG for amounts and Q-learning for a choice, with a critic that is averse to risk.

    The critic sees the time. The policy does not, and learns what the critic prefers.
    """

    config_class = ReplayConfig

    def build(self) -> None:
        policy, head = self.policy, self.policy.head
        self.chooses = isinstance(head, CategoricalHead) and head.cells == 1
        if policy.config.body not in FLAT_BODIES or not (
            self.chooses or isinstance(head, GaussianHead)
        ):
            raise UnsuitedError(
                "algo=replay needs one Discrete action or one array of amounts, and "
                "policy.body=mlp, temporal or shared."
            )
        head.requires_grad_(False)
        actions, values = (0, head.outputs) if self.chooses else (head.outputs, 1)
        extras = len(policy.extras) + 1 + actions
        self.critic = Network(policy.observation_space, extras, values, policy.config)
        self.target_critic = copy.deepcopy(self.critic).requires_grad_(False)
        self.transitions = Transitions(self, self.config.buffer_mb)
        self.recent, self.updates = torch.zeros(0), 0

    def warm_start(self, episodes: TensorDict) -> None:
        self.transitions.extend(episodes)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.transitions.extend(episodes)
        beta = self.risk_aversion(episodes["next", "return"][:, -1])
        scale = self.transitions.reward_size() * self.collector.episode_length**0.5
        for _ in range(self.updates_due(episodes)):
            steps = self.transitions.sample(self.config.minibatch_steps, self.generator)
            value_loss, policy_loss = self.losses(steps, scale, beta * scale)
            self.optimize(value_loss + policy_loss)
            self.updates += 1
            if self.updates % _STEPS_A_TARGET_UPDATE == 0:
                self.target_update.step()
            self.diagnostics.add_losses(policy_loss=policy_loss, value_loss=value_loss)
        self.diagnostics["beta"] = beta
        return self.finish_iteration(episodes)

    def losses(self, steps: dict[str, Tensor], scale: float, beta: Tensor) -> tuple[Tensor, Tensor]:
        """The critic's and the policy's. Values and `beta` are in units of `scale`."""
        policy, head, discount = self.policy, self.policy.head, self.task.discount
        inputs, time = policy.scale(steps["features"]), steps["time"]
        with torch.no_grad():
            then, allowed = policy.scale(steps["next_features"]), steps.get("next_allowed")
            if self.chooses:  # double Q-learning
                best = head.restrict(self.value(self.critic, then, time + 1), allowed).argmax(
                    1, True
                )
                later = self.value(self.target_critic, then, time + 1).gather(1, best)
            else:
                later = self.value(self.target_critic, then, time + 1, policy.network(then))
            gamma = min(self.config.gamma, discount)
            target = steps["reward"] / scale + gamma * (1 - steps["done"]) * later

        output = policy.output(inputs, steps.get("allowed"))
        if self.chooses:
            values = self.value(self.critic, inputs, time)  # [step, choice]
            value = values.gather(1, steps["raw_action"].long())
            policy_loss = self.imitation_loss(output, values.detach(), steps)
        else:
            value = self.value(self.critic, inputs, time, steps["raw_action"])
            policy_loss = -self.value(self.target_critic, inputs, time, output).mean()
            policy_loss = policy_loss + (output - head.clamp(output).detach()).square().mean()
        beta = beta * discount**time  # a later reward weighs less in the return
        beta = torch.where(beta.abs() < 0.01, 0.01, beta)  # the loss is then the squared error
        return entropic_loss(value - target, beta), policy_loss

    def value(
        self, critic: Network, inputs: Tensor, time: Tensor, raw_action: Tensor | None = None
    ) -> Tensor:
        """[step, 1] for a raw action, and [step, choice] without one."""
        action = [] if raw_action is None else [self.policy.head.clamp(raw_action)]
        return critic(torch.cat([inputs, 4 * time / self.simulator.horizon - 2, *action], 1))

    def imitation_loss(self, logits: Tensor, values: Tensor, steps: dict[str, Tensor]) -> Tensor:
        """The cross-entropy with the critic's epsilon-greedy choice, so that sampling explores.

        One observation comes at many times. Each counts by how far its choice moves the return.
        """
        restrict, allowed = self.policy.head.restrict, steps.get("allowed")
        highest, best = restrict(values, allowed).max(1)
        uniform = restrict(torch.zeros_like(values), allowed).softmax(1)
        epsilon = max(0.5 * (1 - self.progress_fraction**0.5), _LEAST_EXPLORATION)
        wanted = torch.lerp(F.one_hot(best, values.shape[1]).float(), uniform, epsilon)
        stake = (highest - (uniform * values).sum(1)) * self.task.discount ** steps["time"][:, 0]
        return F.cross_entropy(logits, wanted, reduction="none") @ (stake / (stake.sum() + 1e-12))

    def risk_aversion(self, returns: Tensor) -> Tensor:
        """beta = (mean - objective) / variance, over the latest episodes."""
        self.recent = torch.cat([self.recent, self.gather(returns).cpu()])
        self.recent = recent = self.recent[-max(_RETURNS_KEPT, int(10 / self.task.rarest_tail)) :]
        premium = recent.mean() - self.objective.value(recent)
        return (premium / recent.var(correction=0).clamp(min=1e-12)).to(self.device)

    def updates_due(self, episodes: TensorDict) -> int:
        """Their total grows with the root of the budget spent, so that most come early."""
        steps = int(self.all_reduce_sum(episodes["mask"].sum()))
        count = len(episodes) * self.trainer.world_size
        share = (self.spent(self.progress) + (count if self.task.episodes else steps)) / self.budget
        return min(max(int(self.config.updates * min(share, 1) ** 0.5) - self.updates, 1), steps)

    def on_train_start(self) -> None:
        super().on_train_start()
        holder = LossModule()
        holder.convert_to_functional(self.critic, "critic", create_target_params=True)
        self.target_update = SoftUpdate(holder, tau=self.config.tau)
        for name, parameter in self.target_critic.named_parameters():  # now what it updates
            updated = holder.target_critic_params[tuple(name.split("."))].data
            parameter.data = updated.copy_(parameter)

    def get_extra_state(self) -> dict[str, Any]:
        own = {"buffer": self.transitions.state_dict(), "recent": self.recent}
        return {**super().get_extra_state(), **own, "updates": self.updates}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.transitions.load_state_dict(state["buffer"])
        self.recent, self.updates = state["recent"], state["updates"]
