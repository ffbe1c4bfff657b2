"""What every algorithm shares: collecting episodes, stepping the optimiser, keeping count."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Generic, TypeVar

import torch
from lightning.pytorch import LightningModule
from tensordict import TensorDict
from torch import Tensor, nn

from qppo_lightning.algorithms import likelihood, recipe
from qppo_lightning.algorithms.budget import Budget
from qppo_lightning.algorithms.collecting import Collector, suitable_batch
from qppo_lightning.algorithms.limiting import Limiter
from qppo_lightning.algorithms.optimizers import make_optimizer
from qppo_lightning.algorithms.schedules import Progress, policy_factor
from qppo_lightning.algorithms.trust_region import TrustRegion
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import EvaluationConfig, PolicyConfig, Task
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.errors import InputError, NonFiniteError, QppoWarning
from qppo_lightning.evaluation import Validated, validate
from qppo_lightning.policies.networks import Network
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import MeanCVaR, Objective, quantile
from qppo_lightning.risk.limits import make_limit
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.rollout import episode_totals, greedy_actor
from qppo_lightning.seeding import Stream, derive_seed, make_generator

Config = TypeVar("Config", bound=AlgorithmConfig)
StepOutput = dict[str, Any]
_SCALER_ROWS = 4096


def networks_only_autocast(step: Callable[..., StepOutput]) -> Callable[..., StepOutput]:
    """Lightning autocasts a whole training step. Narrow that to the networks' bodies."""

    @functools.wraps(step)
    def narrowed(self: Algorithm[Any], *args: Any, **kwargs: Any) -> StepOutput:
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


class Algorithm(LightningModule, Generic[Config]):
    """A policy and its simulator. `fit` needs no data, and stops when the budget is spent.

    `env` is a built-in name, `gym:ID`, `module:Class`, a function that makes a Gymnasium
    environment, a vector or a batched TorchRL environment, a `Simulator`, or a mapping of a `name`
    and its keys. `load_from_checkpoint` needs `env=` again only for one that was made in Python.
    """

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
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.simulator = as_simulator(recipe.restore_env(env))
        self.config: Config = recipe.section(self.config_class, config)
        self.config.check_horizon(self.simulator.horizon)
        self.task, policy = recipe.section(Task, task), recipe.section(PolicyConfig, policy)
        objective = recipe.restore_objective(objective)
        self.recipe = recipe.describe(env, self.config, self.task, policy, objective)
        """The arguments as plain values, from which `load_from_checkpoint` rebuilds the module."""
        self.config.check_limit(self.task.limit.bound)
        self.limit = make_limit(self.task)
        self.limiter = Limiter(self.limit) if self.limit else None
        if self.limit:
            self.simulator.note_limit(self.limit)
        self.objective = objective or make_objective(
            self.task.objective, self.task.alpha, self.task.mean_weight
        )
        self.progress = Progress()
        self.budget = Budget(self.task, self.simulator.step_budget)
        self.trust_region = TrustRegion(getattr(self.config, "target_kl", None), self.average)
        self._assigned_batch = 0
        self.warmed_up = False
        self.diagnostics: dict[str, Tensor] = {}
        self._warned_of_ties = False
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(Stream.WEIGHTS, self.task.seed))
            spaces = (self.simulator.observation_space, self.simulator.action_space)
            self.policy = Policy(*spaces, self.simulator.action_kind, policy)
            self.collector = Collector(self.simulator, self.policy)
            self.config = self.collector.prepare(self.config)
            self.build()
            if self.limit:  # a total that does not exist is named before anything is written
                trial = self.sample(self.config.linked_episodes(), make_generator(Stream.WARMUP))
                self.limit.totals(episode_totals(self.simulator, trial))

    # Subclasses that follow a likelihood ratio call these helpers as methods.
    happened, policy_output = likelihood.happened, likelihood.policy_output
    log_prob, entropy_gain = likelihood.log_prob, likelihood.entropy_gain
    advantage, score_function_step = likelihood.advantage, likelihood.score_function_step

    @property
    def batch_episodes(self) -> int:
        """Episodes in the next batch, over all processes."""
        suitable = suitable_batch(self.simulator.horizon, self.task, self.progress)
        return self._assigned_batch or self.config.episodes_per_batch(
            self.task.rarest_tail, suitable
        )

    @batch_episodes.setter
    def batch_episodes(self, episodes: int) -> None:
        self._assigned_batch = episodes

    @property
    def group_size(self) -> int:
        """Episodes that share one draw of the world."""
        return self.config.group_size or 1

    @property
    def trained_for(self) -> Objective:
        """What this algorithm maximises: its objective, or the mean if it knows no other."""
        return MeanCVaR(self.task.alpha, 1) if self.config.maximises_mean else self.objective

    @property
    def spent(self) -> float:
        """The share of the budget that is used."""
        return self.budget.spent(self.progress)

    def build(self) -> None:
        """Create the algorithm's own networks and state."""

    def warm_start(self, episodes: TensorDict) -> None:
        """Start the algorithm's own statistics from the untrained policy's episodes."""

    # --- the parts of a training step

    def collect(self, steps: int | None = None) -> TensorDict:
        """This process's share of the next batch."""
        episodes = self.sample(self.next_batch_size(), self.generator, steps)
        self._agree_on_lengths(episodes)
        return episodes

    def next_batch_size(self, multiple: int = 1) -> int:
        """Episodes for this process: whole groups, and no more than the budget needs."""
        wanted = self.batch_episodes
        if self.task.episodes is not None:
            wanted = min(wanted, max(self.task.episodes - self.progress.episodes, 1))
        unit = multiple * self.config.linked_episodes()
        return unit * math.ceil(wanted / (unit * self.trainer.world_size))

    def sample(
        self, count: int, generator: torch.Generator, steps: int | None = None
    ) -> TensorDict:
        """`count` episodes of the sampled policy, to their end or for `steps` steps."""
        return self.collector.sample(self.config, count, generator, self.task.discount, steps)

    def follow_limit(self, episodes: TensorDict) -> None:
        """The slowest timescale: one step of the limit's multiplier, if there is a limit."""
        if self.limiter:
            figures = self.limiter.follow(self.simulator, episodes, self.gather, self.decay)
            self.diagnostics.update(figures)

    def descend(self, loss: Tensor) -> None:
        """One optimiser step, then the projection phi of the paper's recursion."""
        optimizer: Any = self.optimizers()
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        self._losses.append(loss.detach())
        if (bound := self.config.parameter_bound) is not None:
            for parameter in self._policy_parameters:
                parameter.data.clamp_(-bound, bound)

    @torch.no_grad()
    def conclude(self, episodes: TensorDict) -> StepOutput:
        """Count the batch, and report it for all processes together."""
        self.diagnostics["loss"] = torch.stack(self._losses).mean()
        first = episodes.select("inputs", "action_mask", strict=False)[:, 0]
        output = self.policy.output(first["inputs"], first.get("action_mask", None))
        self.diagnostics["entropy"] = self.policy.head.entropy(output)
        self.diagnostics.update({k: v.mean() for k, v in self.simulator.metrics(episodes).items()})
        means = self.average(torch.stack(list(self.diagnostics.values())))
        if not (means.sum() + sum(p.sum() for p in self.parameters())).isfinite():
            raise NonFiniteError(
                "The loss or its gradient is NaN or infinite. Try a lower algo.lr."
            )
        returns = self.gather(episodes["next", "return"][:, -1])
        self._update_scaler(episodes)
        self._warn_of_ties(returns)
        self.progress = Progress(
            self.progress.episodes + len(returns),
            self.progress.env_steps + int(self.total(episodes["mask"].sum())),
            self.progress.iterations + 1,
        )
        lr, validated = self.config.lr * self.decay * self.trust_region.scale, None
        self.trust_region.adapt()
        if self.budget.wants_validation(self.progress):
            validated = self._validate_together()
            self.budget.review(validated.returns, self.trained_for, validated.shortfall)
        self.trainer.should_stop |= self.spent == 1
        metrics = dict(zip(self.diagnostics, means.tolist(), strict=True))
        if self.log_batches:
            summary = {"quantile": quantile(returns, self.task.alpha), "mean": returns.mean()}
            self.log_dict(summary, prog_bar=True, batch_size=1)
            self.log_dict({**metrics, "episodes": float(self.progress.episodes)}, batch_size=1)
        return {"returns": returns, "metrics": {**metrics, "lr": lr}, "validated": validated}

    # --- across processes

    def gather(self, values: Tensor) -> Tensor:
        """Every process's episodes, joined along the first dimension."""
        if self.trainer.world_size == 1:
            return values
        return self.trainer.strategy.all_gather(values.contiguous()).flatten(0, 1)

    def total(self, values: Tensor) -> Tensor:
        """The sum of a tensor over all processes."""
        return self.trainer.strategy.reduce(values, reduce_op="sum")

    def average(self, values: Tensor) -> Tensor:
        """The mean of a tensor over all processes."""
        return self.total(values) / self.trainer.world_size

    # --- Lightning's hooks

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError(
                "Apple's MPS has no float64, in which the statistics are kept, and networks this "
                'small run well on the CPU. Set Trainer(accelerator="cpu").'
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self.recipe

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._policy_parameters = list(self.policy.parameters())
        self._critic_parameters = [
            p for name, p in self.named_parameters() if not name.startswith("policy.")
        ]
        # A fused step unscales float16 gradients itself, too late for clipping.
        fused = getattr(self.trainer.precision_plugin, "scaler", None) is None
        return make_optimizer(self.config, self.policy, self._critic_parameters, fused)

    def on_train_start(self) -> None:
        if self.warmed_up:
            return
        wanted = max(self.config.warmup_episodes, self.batch_episodes) / self.trainer.world_size
        unit = self.config.linked_episodes()
        count = unit * math.ceil(wanted / unit)
        episodes = self.sample(count, self._generator(Stream.WARMUP, self.global_rank))
        self._agree_on_lengths(episodes)
        self._update_scaler(episodes)
        self.warm_start(episodes)
        self.warmed_up = True

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        iteration = self.progress.iterations
        self.generator = self._generator(Stream.TRAINING, iteration, self.global_rank)
        # For draws that all processes must agree on.
        self.common_generator = make_generator(Stream.TRAINING, self.task.seed, iteration)
        self.decay = policy_factor(self.config, self.progress, self.spent)
        *policy_groups, critic = self.trainer.optimizers[0].param_groups
        for group in policy_groups:
            group["lr"] = group["first_lr"] * self.decay * self.trust_region.scale
        critic["lr"] = critic["first_lr"] * self.decay
        self.policy.head.anneal(self.spent)
        self.diagnostics = {}
        self._losses: list[Tensor] = []

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.config.max_grad_norm is not None:
            for parameters in filter(None, (self._policy_parameters, self._critic_parameters)):
                nn.utils.clip_grad_norm_(parameters, self.config.max_grad_norm, foreach=True)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "progress": list(self.progress),
            "warmed_up": self.warmed_up,
            "budget": self.budget.state_dict(),
            "step_scale": self.trust_region.scale,
            "fixed_length": self.simulator.fixed_length,
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(*state["progress"])
        self.warmed_up = state["warmed_up"]
        self.simulator.fixed_length &= state.get("fixed_length", True)  # saved since format 4
        if "budget" in state:  # format 1 had neither, also in a Trainer's own checkpoints
            self.budget.load_state_dict(state["budget"])
            self.trust_region.scale = state["step_scale"]

    def _generator(self, stream: Stream, *counters: int) -> torch.Generator:
        return make_generator(stream, self.task.seed, *counters, device=self.device)

    def _agree_on_lengths(self, episodes: TensorDict) -> None:
        """Once an episode has ended early in one process, all treat lengths as varying."""
        varying = not (self.simulator.fixed_length and episodes["mask"].all())
        self.simulator.fixed_length = not self.total(torch.tensor(int(varying), device=self.device))

    def _validate_together(self) -> Validated:
        """The deterministic policy on the validation episodes, of which each process plays some."""
        evaluation = getattr(self.task, "evaluation", None) or EvaluationConfig(None, None)
        size = evaluation.validation_size(self.simulator.horizon, self.task)
        share, actor = math.ceil(size / self.trainer.world_size), greedy_actor(self.policy)
        return validate(
            self.simulator, actor, self.task, share, self.device, self.global_rank, self.gather
        )

    def _update_scaler(self, episodes: TensorDict) -> None:
        """Runs after the update, so that a ratio never compares two different scalings."""
        if self.policy.config.scale_observations:
            stride = math.ceil(episodes.numel() / _SCALER_ROWS)
            *state, mask = (
                episodes[k][::stride] for k in ("observation", "time", "return", "mask")
            )
            self.policy.scaler.update(self.policy.features(*state)[mask], self.total)

    def _warn_of_ties(self, returns: Tensor) -> None:
        tied = len(returns) >= 16 and bool(returns.min() == returns.max())
        if tied and not self._warned_of_ties and self.trainer.is_global_zero:
            self._warned_of_ties = True
            warnings.warn(
                f"All {len(returns)} returns of a batch are equal ({float(returns[0]):.4g}), so "
                "they carry no signal. Training goes on. Unless the task is already solved, "
                "a denser reward or a longer horizon would help.",
                QppoWarning,
                stacklevel=2,
            )
