"""The iteration that every algorithm shares: collect episodes, optimise, and report."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from lightning.pytorch import Callback
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms import hyperparameters
from qppo_lightning.algorithms.collector import Collector
from qppo_lightning.algorithms.compat import ReleasedNames
from qppo_lightning.algorithms.compiler import Compiler
from qppo_lightning.algorithms.diagnostics import Diagnostics
from qppo_lightning.algorithms.lagrangian import Lagrangian
from qppo_lightning.algorithms.module import StepOutput as StepOutput
from qppo_lightning.algorithms.module import networks_only_autocast as networks_only_autocast
from qppo_lightning.algorithms.optimizers import make_optimizer, scale_learning_rates
from qppo_lightning.algorithms.policy_gradient import PolicyGradient
from qppo_lightning.algorithms.schedules import Progress, policy_factor
from qppo_lightning.algorithms.trust_region import TrustRegion
from qppo_lightning.algorithms.validation import Validation
from qppo_lightning.config.algorithms import AlgorithmConfig, PolicyGradientConfig
from qppo_lightning.config.run import PolicyConfig, Task
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.errors import NonFiniteError, warn
from qppo_lightning.evaluation.vetting import vet
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import MeanCVaR, Objective, make_limits, quantile
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.rollout import episode_metrics, episode_totals
from qppo_lightning.seeding import Stream, derive_seed, make_generator

Config = TypeVar("Config", bound=AlgorithmConfig)


class Algorithm(ReleasedNames, PolicyGradient, Generic[Config]):
    """A policy and its simulator. `fit` needs no data, and stops when the budget is spent.

    `env` is a built-in name, `gym:ID`, `module:Class`, a function that makes a Gymnasium
    environment, a vector or a batched TorchRL environment, a `Simulator`, or a mapping of a `name`
    and its keys. `load_from_checkpoint` needs `env=` again for one that was made in Python, `body=`
    for a policy with a body of your own, and `trust_code=True` to import any other module.

    A subclass writes `training_step`: it calls `collect`, `optimize` and `finish_iteration`.
    """

    config: Config
    config_class: ClassVar[type[Any]] = AlgorithmConfig
    log_batches = True
    """Whether each step goes to `self.log`. A run's own callbacks log wider windows instead."""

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
        stored = all(isinstance(section, Mapping) for section in (config, task, policy))
        env = hyperparameters.restore_env(env, stored)
        self.simulator = as_simulator(env)
        config = hyperparameters.section(self.config_class, config)
        self.task = task = hyperparameters.with_discount(hyperparameters.section(Task, task), env)
        policy = hyperparameters.restore_policy(policy, body)
        objective = hyperparameters.restore_objective(objective)
        self.hyperparameters = hyperparameters.describe(env, config, task, policy, objective)
        config.check_horizon(self.simulator.horizon)
        for limit in task.all_limits:
            config.check_limit(limit.bound)

        self.objective = objective or make_objective(task.objective, task.alpha, task.mean_weight)
        self.trained_for = MeanCVaR(task.alpha, 1) if config.maximises_mean else self.objective
        self.limits = make_limits(task)
        self.limiter = Lagrangian(*self.limits) if self.limits else None  # as checkpoints name it
        self.simulator.note_limits(self.limits)
        self.progress, self.warmed_up = Progress(), False
        self.max_steps = task.max_steps or self.simulator.step_budget
        self.validation = Validation(task)
        self.trust_region = TrustRegion(getattr(config, "target_kl", None), self.all_reduce_mean)
        self.diagnostics = Diagnostics()
        self.compiled = Compiler(task.compile and isinstance(config, PolicyGradientConfig))
        if task.compile and not self.compiled.wanted:
            warn("compile=true has no effect here: this algorithm's time goes into its episodes.")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(Stream.WEIGHTS, task.seed))
            spaces = (self.simulator.observation_space, self.simulator.action_space)
            self.policy = Policy(*spaces, self.simulator.action_kind, policy)
            vet(self.simulator, self.policy.head)
            self.collector = Collector(self, config)
            self.config = dataclasses.replace(config, group_size=self.collector.groups.size)
            self.build()
            if self.limits:  # a total that does not exist is named before anything is written
                generator = make_generator(Stream.WARMUP)
                trial = self.collector.sample(self.config.linked_episodes(), generator)
                self.limits.totals(episode_totals(self.simulator, trial))

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust_code: bool = False, **kwargs: Any
    ) -> Self:
        """Lightning's, but a module that the checkpoint names is imported only if you trust it."""
        arguments = hyperparameters.from_checkpoint(checkpoint_path, kwargs, trust_code)
        return super().load_from_checkpoint(checkpoint_path, *args, **arguments)

    @property
    def lagrangian(self) -> Lagrangian | None:
        """What keeps the run's limits, if it has any."""
        return self.limiter

    @property
    def progress_fraction(self) -> float:
        """From 0 at the start to 1 at the end. Step sizes and exploration follow it."""
        if (spent := self.budget_share(self.progress)) >= 1:
            return 1
        discarded = self.budget_share(self.validation.discarded)
        spent = (spent - discarded) / (1 - discarded)
        if self.task.episodes is not None:
            return spent
        return min(max(self.validation.wait_count / self.validation.patience, spent), 1)

    def start_from(self, policy: Policy) -> None:
        """Take a trained policy's weights, scaling and base rule. Exploration starts afresh."""
        self.policy.base_rule = policy.base_rule
        self.policy.network.load_state_dict(policy.network.state_dict())
        self.policy.scaler.load_state_dict(policy.scaler.state_dict())
        self.validation.note_trained_start()

    def start_from_rule(self, base_rule: BaseRule) -> None:
        """Learn a correction to the rule, starting from none."""
        self.policy.base_rule = base_rule
        self.policy.clear_output()
        self.validation.note_trained_start()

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
        first = episodes.select("inputs", "action_mask", strict=False)[:, 0]
        output = self.policy.output(first["inputs"], first.get("action_mask", None))
        figures = {**self.diagnostics.with_losses(), "entropy": self.policy.head.entropy(output)}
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
        self.trainer.should_stop |= self.progress_fraction == 1
        if self.log_batches:
            summary = {"quantile": quantile(returns, self.task.alpha), "mean": returns.mean()}
            self.log_dict(summary, prog_bar=True, batch_size=1)
            self.log_dict({**metrics, "episodes": float(self.progress.episodes)}, batch_size=1)
        return {"returns": returns, "metrics": {**metrics, "lr": lr}}

    # --- Lightning's and PyTorch's hooks

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._policy_parameters = list(self.policy.parameters())
        self._critic_parameters = [
            p for name, p in self.named_parameters() if not name.startswith("policy.")
        ]
        # A fused step unscales float16 gradients itself, too late for clipping.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        return make_optimizer(self.config, self.policy, self._critic_parameters, fused)

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        """Where validation ends the run or steers it, every process needs it."""
        placed = self.validation in self.trainer.callbacks  # type: ignore[attr-defined]
        return [self.validation] if self.validation.in_every_process and not placed else []

    def on_train_start(self) -> None:
        self.compiled.check_toolchain(self)
        if not self.warmed_up:
            self.warm_start(self.collector.warm_up())
            self.warmed_up = True

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        counters = (Stream.TRAINING, self.task.seed, self.progress.iterations)
        self.generator = make_generator(*counters, self.global_rank, device=self.device)
        self.common_generator = make_generator(*counters)  # the same in all processes
        self.decay = policy_factor(self.config, self.progress, self.progress_fraction)
        scale_learning_rates(self.trainer.optimizers[0], self.decay, self.trust_region.scale)
        power = getattr(self.config, "std_power" if self.learns_mean else "tail_std_power", 1)
        self.policy.head.anneal(self.progress_fraction**power)
        self.diagnostics = Diagnostics()
        self.compiled.check_hooks(self)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.config.max_grad_norm is not None:
            for parameters in filter(None, (self._policy_parameters, self._critic_parameters)):
                nn.utils.clip_grad_norm_(parameters, self.config.max_grad_norm, foreach=True)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "progress": list(self.progress),
            "warmed_up": self.warmed_up,
            "budget": self.validation.early_stopping_state(),
            "step_scale": self.trust_region.scale,
            "fixed_length": self.simulator.fixed_length,
            "episode_length": self.collector.episode_length,
            "base_rule": self.policy.base_rule and self.policy.base_rule.stored(),
            "unseen": [own.of for own in self.limits if self.simulator.never_gave(own.of)],
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(*state["progress"])
        self.warmed_up = state["warmed_up"]
        self.simulator.fixed_length &= state.get("fixed_length", True)  # saved since format 4
        self.collector.episode_length = state.get("episode_length", self.simulator.horizon)
        self.simulator.note_seen({own.of for own in self.limits} - {*state.get("unseen", ())})
        if state.get("base_rule") and not self.policy.base_rule:
            self.policy.base_rule = BaseRule(**state["base_rule"])
        if "budget" in state:  # format 1 had neither, also in a Trainer's own checkpoints
            self.validation.load_early_stopping_state(state["budget"])
            self.trust_region.scale = state["step_scale"]
