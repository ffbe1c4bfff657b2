"""The iteration that every algorithm shares: collect episodes, optimise, and report."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms import hyperparameters
from qppo_lightning.algorithms.collector import Collector
from qppo_lightning.algorithms.diagnostics import Diagnostics
from qppo_lightning.algorithms.lagrangian import Lagrangian
from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.algorithms.optimizers import make_optimizer, scale_learning_rates
from qppo_lightning.algorithms.schedules import Progress, policy_factor
from qppo_lightning.algorithms.trust_region import TrustRegion
from qppo_lightning.algorithms.validations import Validations
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import PolicyConfig, Task
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.seeding import Stream, derive_seed, make_generator
from qppo_lightning.errors import NonFiniteError
from qppo_lightning.evaluation.vetting import vet
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.networks import Network
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import MeanCVaR, Objective, make_limits, quantile
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.rollouts.episodes import episode_metrics, episode_totals

Config = TypeVar("Config", bound=AlgorithmConfig)
StepOutput = dict[str, Any]


def networks_only_autocast(step: Callable[..., StepOutput]) -> Callable[..., StepOutput]:
    """Lightning autocasts a whole training step. Narrow that to the networks' bodies."""

    @functools.wraps(step)
    def narrowed(self: RLModule, *args: Any, **kwargs: Any) -> StepOutput:
        device = self.device.type
        if not torch.is_autocast_enabled(device):
            return step(self, *args, **kwargs)
        networks = [module for module in self.modules() if isinstance(module, Network)]
        try:
            for network in networks:
                network.low_precision = torch.get_autocast_dtype(device)
            with torch.autocast(device, enabled=False):
                return step(self, *args, **kwargs)
        finally:
            for network in networks:
                network.low_precision = None

    return narrowed


class Algorithm(RLModule, Generic[Config], abc.ABC):
    """A policy and its simulator. `fit` needs no data, and stops when the budget is spent.

    `env` is a built-in name, `gym:ID`, `module:Class`, a function that makes a Gymnasium
    environment, a vector or a batched TorchRL environment, a `Simulator`, or a mapping of a `name`
    and its keys. A setting that is not given has the value that `qppo.train` gives it there.

    `load_from_checkpoint` needs `env=` again for one that was made in Python, `body=` for a policy
    with a body of your own, and `trust_code=True` to import any other module.

    A subclass writes `training_step`: it calls `collect`, `optimize` and `finish_iteration`.
    """

    config: Config
    config_class: ClassVar[type[Any]] = AlgorithmConfig

    def __init__(
        self,
        env: Any,
        config: Config | None = None,
        task: Task | None = None,
        policy: PolicyConfig | None = None,
        objective: Objective | None = None,
        *,
        body: type | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.simulator = simulator = as_simulator(env)
        self.task = task = hyperparameters.resolve(type(self), env, config, task, policy, body)
        task.algo.check_horizon(simulator.horizon)
        objective = hyperparameters.restore_objective(objective)
        self.hyperparameters = hyperparameters.describe(env, task, objective)

        self.objective = objective or make_objective(task.objective, task.alpha, task.mean_weight)
        self.trained_for = MeanCVaR(task.alpha, 1) if task.algo.maximises_mean else self.objective
        self.limits = make_limits(task)
        self.lagrangian = Lagrangian(self.limits) if self.limits else None
        simulator.note_limits(self.limits)

        self.budget = task.episodes or task.step_budget(simulator.horizon, simulator.step_budget)
        self.progress, self.warmed_up, self.starts_trained = Progress(), False, False
        judged_by = self.trained_for if task.evaluation.deliver == "best" else self.objective
        self.validations = Validations(task, self.trained_for, judged_by)
        self.trust_region = TrustRegion(getattr(task.algo, "target_kl", None), self.all_reduce_mean)
        self.diagnostics = Diagnostics()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(Stream.WEIGHTS, task.seed))
            spaces = (simulator.observation_space, simulator.action_space)
            self.policy = Policy(*spaces, simulator.action_kind, task.policy)
            self.policy.discount = task.discount
            self.collector = Collector(self, task.algo)
            self.config = dataclasses.replace(task.algo, group_size=self.collector.groups.size)
            self.build()

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust_code: bool = False, **kwargs: Any
    ) -> Self:
        """Lightning's, but a module that the checkpoint names is imported only if you trust it."""
        file, arguments = hyperparameters.open_checkpoint(checkpoint_path, kwargs, trust_code)
        return super().load_from_checkpoint(file, *args, **arguments)

    def check_environment(self) -> None:
        """Play a few episodes, to refuse what would give wrong results before any work is done."""
        vet(self.simulator, self.policy.head)
        if self.limits and not self.warmed_up:
            generator = make_generator(Stream.WARMUP)
            trial = self.collector.sample(self.config.linked_episodes(), generator)
            self.limits.totals(episode_totals(self.simulator, trial))

    def start_from(self, policy: Policy) -> None:
        """Take a trained policy's weights, scaling and base rule. Exploration starts afresh."""
        self.policy.base_rule, self.starts_trained = policy.base_rule, True
        self.policy.network.load_state_dict(policy.network.state_dict())
        self.policy.scaler.load_state_dict(policy.scaler.state_dict())

    def start_from_rule(self, base_rule: BaseRule) -> None:
        """Learn a correction to the rule, starting from none."""
        self.policy.base_rule, self.starts_trained = base_rule, True
        self.policy.clear_output()

    def build(self) -> None:
        """Create the algorithm's own networks and state."""

    def warm_start(self, episodes: TensorDict) -> None:
        """Start the algorithm's own statistics from the untrained policy's episodes."""

    def collect(self, steps: int | None = None) -> TensorDict:
        """This process's share of the next batch, as a TensorDict of shape [episode, time]."""
        return self.collector.collect(self.collector.batch_size(), self.generator, steps)

    def multiplier_step(self, episodes: TensorDict) -> None:
        """The slowest timescale: one step of each limit's Lagrange multiplier."""
        if self.lagrangian:
            self.diagnostics.update(self.lagrangian.step(self, episodes, self.decay))

    def optimize(self, loss: Tensor) -> None:
        """One optimiser step, then the projection phi of the paper's eq. 6."""
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        self.diagnostics.add_losses(loss=loss)
        if (bound := self.config.parameter_bound) is not None:
            for parameter in self._policy_parameters:
                parameter.data.clamp_(-bound, bound)

    @torch.no_grad()
    def finish_iteration(self, episodes: TensorDict) -> StepOutput:
        """Count the batch, and report it for all processes together."""
        policy, before = self.policy, self.progress
        first = episodes.select("observation", "time", "return", "action_mask", strict=False)[:, 0]
        features = policy.features(first["observation"], first["time"], first["return"])
        output = policy.output(policy.scale(features), first.get("action_mask", None))
        figures = {**self.diagnostics.with_losses(), "entropy": policy.head.entropy(output)}
        own_metrics = episode_metrics(self.simulator, episodes)
        figures.update({key: values.mean() for key, values in own_metrics.items()})
        means = self.all_reduce_mean(torch.stack(list(figures.values())))
        if not (means.sum() + sum(p.sum() for p in self.parameters())).isfinite():
            raise NonFiniteError(
                "The loss or its gradient is NaN or infinite. Try a lower algo.lr."
            )
        metrics = dict(zip(figures, means.tolist(), strict=True))
        lr = self.config.lr * self.decay * self.trust_region.scale

        returns = self.collector.count(episodes)  # [episodes of all processes]
        self.trust_region.adapt()
        self.validations.note_training(returns)
        self.plan_validation(before)
        if self.log_batches:
            summary = {"quantile": quantile(returns, self.task.alpha), "mean": returns.mean()}
            self.log_dict(summary, prog_bar=True, batch_size=1)
            self.log_dict({**metrics, "episodes": float(self.progress.episodes)}, batch_size=1)
        return {"returns": returns, "metrics": {**metrics, "lr": lr}}

    # --- Lightning's and PyTorch's hooks

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if not self.simulator.vetted:
            self.check_environment()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._policy_parameters = list(self.policy.parameters())
        self._critic_parameters = [
            parameter
            for name, parameter in self.named_parameters()
            if parameter.requires_grad and not name.startswith("policy.")
        ]
        # A fused step unscales float16 gradients itself, too late for clipping.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        return make_optimizer(self.config, self.policy, self._critic_parameters, fused)

    def on_train_start(self) -> None:
        if self.warmed_up:
            return
        if self.starts_trained:  # so that training cannot deliver less than it was given
            self.validations.add_candidate(self.play_validation(), self.policy, self.progress)
        self.warm_start(self.collector.warm_up())
        self.warmed_up = True

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        counters = (Stream.TRAINING, self.task.seed, self.progress.iterations)
        self.generator = make_generator(*counters, self.global_rank, device=self.device)
        self.common_generator = make_generator(*counters)  # the same in all processes
        self.decay = policy_factor(self.config, self.progress, self.progress_fraction)
        scale_learning_rates(self.trainer.optimizers[0], self.decay, self.trust_region.scale)
        self.policy.head.anneal(self.progress_fraction ** getattr(self.config, "std_power", 1))
        self.diagnostics = Diagnostics()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.config.max_grad_norm is not None:
            for parameters in filter(None, (self._policy_parameters, self._critic_parameters)):
                nn.utils.clip_grad_norm_(parameters, self.config.max_grad_norm, foreach=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self.hyperparameters

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(hyperparameters.migrated(checkpoint))

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "progress": list(self.progress),
            "warmed_up": self.warmed_up,
            "validations": self.validations.state_dict(),
            "step_scale": self.trust_region.scale,
            "fixed_length": self.simulator.fixed_length,
            "episode_length": self.collector.episode_length,
            "base_rule": self.policy.base_rule and self.policy.base_rule.stored(),
            "unseen": [own.of for own in self.limits if self.simulator.never_gave(own.of)],
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress, self.warmed_up = Progress(*state["progress"]), state["warmed_up"]
        self.validations.load_state_dict(state["validations"])
        self.trust_region.scale = state["step_scale"]
        self.simulator.fixed_length &= state["fixed_length"]
        self.collector.episode_length = state["episode_length"] or self.simulator.horizon
        self.simulator.note_seen({own.of for own in self.limits} - {*state["unseen"]})
        if state["base_rule"] and not self.policy.base_rule:
            self.policy.base_rule = BaseRule(**state["base_rule"])
