"""The `algo.*` settings. Their defaults are those for a user's own environment."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from qppo_lightning.config.fields import Section, inherited, setting
from qppo_lightning.errors import InputError, UnsuitedError, warn


@dataclass
class AlgorithmConfig(Section):
    """Every algorithm."""

    prefix: ClassVar[str] = "algo."
    maximises_mean: ClassVar[bool] = True
    keeps_limits: ClassVar[bool] = False
    smallest_batch: ClassVar[tuple[int, int]] = (32, 2_048)
    """The episodes and the steps below which `min_batches` shrinks no batch."""

    batch_episodes: int | None = setting(
        None,
        "Episodes a training step, over all processes; unset, as many as hold about 16,000 "
        "steps, or fewer if the tail already holds 100 of them.",
        least=1,
    )
    min_batches: int | None = setting(
        None,
        "With `batch_episodes` unset: batches shrink so that the budget holds this many.",
        least=1,
    )
    warmup_episodes: int = setting(
        64, "Episodes before training that start the scaling and quantile estimates.", least=2
    )
    group_size: int | None = setting(
        None,
        "Episodes that meet one scenario (common random numbers) and are each other's baseline; "
        "unset, 2 if the environment is reproducible from its seed.",
        least=1,
    )
    antithetic: bool = setting(
        False,
        "Give pairs within a group opposite Gaussian action noise. "
        "It biases the gradient where actions move later observations much.",
    )
    normalize_advantages: bool = setting(True, "Standardise the advantages in each batch.")
    lr: float = setting(3e-3, "The policy's first step size.", above=0)
    bias_lr_scale: float = setting(
        1.0, "How much faster the state-independent output bias learns.", above=0
    )
    weight_decay: float = setting(0.0, "Decoupled decay of the policy's weight matrices.", least=0)
    schedule: str = setting(
        "linear",
        "Adam with `linear` decay to zero, `stepped` decay or a `constant` rate; "
        "or `power`, the theory's plain steps.",
        choices=("linear", "stepped", "constant", "power"),
    )
    lr_decay: float = setting(0.9, "`stepped`: the factor of each decay.", above=0, most=1)
    lr_decay_episodes: int = setting(10_000, "`stepped`: episodes between decays.", least=1)
    lr_power: float = setting(0.9, "`power`: step k has size lr * k^-lr_power.", above=0, most=1)
    max_grad_norm: float | None = setting(0.5, "Limit on each network's gradient norm.", above=0)
    parameter_bound: float | None = setting(
        None, "Project the policy's parameters onto [-bound, bound] after each step.", above=0
    )
    mirror_market: bool = setting(
        False,
        "Simulated portfolios: the second half of a batch repeats the first with the opposite "
        "market noise and the same action noise.",
    )

    bound_penalty: float = setting(
        0.02, "Weight of the pull on a Gaussian action whose mean has run past a bound.", least=0
    )
    scaler_power: float = setting(
        0.0,
        "A batch counts in the observations' statistics by the decay of `lr` to this power. "
        "Their drift moves the policy, and late in a run its own small steps cannot undo that.",
        least=0,
    )

    def episodes_per_batch(self, alpha: float, suitable: int = 256) -> int:
        """`suitable` stands in where `batch_episodes` is unset."""
        return self.batch_episodes or suitable

    def linked_episodes(self) -> int:
        """How many episodes meet one scenario. A batch holds a multiple of them."""
        return (self.group_size or 1) * (2 if self.mirror_market else 1)

    def holds_noise(self) -> bool:
        return False

    def plain_steps(self) -> bool:
        """Whether the optimiser is SGD, in place of Adam."""
        return self.schedule == "power"

    def useful_steps(self) -> float:
        """Beyond so many environment steps, it leaves the budget of a race to the others."""
        return math.inf

    def minibatch_count(self) -> int:
        """Gradient steps in one pass over a batch."""
        return 1

    def check_limit(self, bound: float | None) -> None:
        """Raise InputError if there is a limit that the algorithm would ignore."""
        if bound is not None and not self.keeps_limits:
            raise UnsuitedError(
                "This algorithm cannot keep a limit. Use pathwise, qppo_gae or qppo."
            )

    def check_horizon(self, horizon: int) -> None:
        """Raise InputError if the settings do not fit episodes of this length."""


@dataclass
class PolicyGradientConfig(AlgorithmConfig):
    """The settings of `reinforce`, which the other likelihood-ratio methods share."""

    entropy_bonus: float = setting(0.03, "Weight of the entropy; it decays with `lr`.", least=0)


@dataclass
class TailConfig(AlgorithmConfig):
    """`qpo`, `qppo`, `qppo_gae`, `spsa`, `pathwise` and `pgpe`."""

    maximises_mean: ClassVar[bool] = False

    min_tail_episodes: int = setting(
        2, "Batches grow until the tail is expected to hold this many episodes.", least=0
    )

    def episodes_per_batch(self, alpha: float, suitable: int = 256) -> int:
        draws = math.ceil(round(self.min_tail_episodes / min(alpha, 1 - alpha), 6))
        return max(super().episodes_per_batch(alpha, suitable), draws * self.linked_episodes())


@dataclass
class QuantileConfig(TailConfig, PolicyGradientConfig):
    """`qpo`, `qppo` and `qppo_gae`."""

    quantile_lr: float = setting(0.5, "The quantile estimate's first step size.", above=0)
    quantile_lr_power: float = setting(
        0.6, "`power`: step k has size quantile_lr * k^-quantile_lr_power.", above=0, most=1
    )
    scale_quantile_step: bool = setting(
        True, "Scale the quantile step by the returns' dispersion, in place of Adam."
    )
    smoothing: float = setting(
        0.3, "First width of the smoothed utility, in standard deviations of the return.", least=0
    )
    final_smoothing: float | None = setting(
        0.05,
        "The width shrinks to this by the end. Unset, it stays, which shifts the alpha that is "
        "optimised towards the median.",
        above=0,
    )

    def check(self) -> None:
        super().check()
        if self.schedule == "power" and self.lr_power <= self.quantile_lr_power:
            warn(
                "The timescales are the wrong way round: the policy's steps must shrink faster "
                f"than the quantile's. Set algo.lr_power ({self.lr_power}) above "
                f"algo.quantile_lr_power ({self.quantile_lr_power})."
            )


@dataclass
class TruncationConfig(QuantileConfig):
    """`qpo` and `qppo`."""

    min_length: int | None = setting(
        None,
        "T0, the shortest truncation length. Unset, `qppo` takes `last_lengths` and `qpo` "
        "whole episodes.",
        least=1,
    )

    def check_horizon(self, horizon: int) -> None:
        if self.min_length is not None and self.min_length > horizon:
            raise InputError(
                f"algo.min_length (T0) is {self.min_length}, past the horizon of {horizon} steps. "
                "Lower it, or raise env.horizon."
            )


@dataclass
class ClippedConfig(PolicyGradientConfig):
    """`qppo`, `qppo_gae` and `ppo`."""

    clip: float = setting(0.2, "The ratio is clipped to 1 - clip and 1 + clip.", above=0, below=1)
    epochs: int | None = setting(
        4,
        "Passes over each batch; unset, 4, and up to 10 for the mean if the budget is small.",
        least=1,
    )
    minibatch_episodes: int | None = setting(
        None,
        "Episodes a gradient step, over all processes; unset, at most 1/8 of a batch.",
        least=1,
    )
    critic_lr: float | None = setting(
        3e-3, "Step size of the critic or baseline network; unset, it is `lr`.", above=0
    )
    target_kl: float | None = setting(
        0.02,
        "An update stops once it has moved the policy by 1.5 times this divergence a step, and "
        "the step size adapts to stay near it.",
        above=0,
    )

    def passes(self, steps: float = math.inf) -> int:
        """`epochs`, under a budget of so many steps. More would overfit a tail's few episodes."""
        return self.epochs or (min(max(round(12e6 / steps), 4), 10) if self.maximises_mean else 4)

    def minibatch_count(self) -> int:
        """When a batch grows for the tail, its minibatches grow too."""
        if self.minibatch_episodes is None:
            return 8
        return math.ceil((self.batch_episodes or 64) / self.minibatch_episodes)


@dataclass
class GAEConfig(ClippedConfig):
    """The settings of `ppo`, which `qppo_gae` shares."""

    smallest_batch: ClassVar[tuple[int, int]] = (4, 2_048)

    epochs: int | None = inherited(ClippedConfig, "epochs", None)
    min_batches: int | None = inherited(ClippedConfig, "min_batches", 500)
    scaler_power: float = inherited(ClippedConfig, "scaler_power", 3.0)
    gae_lambda: float = setting(
        0.95, "GAE's lambda, from 0 for TD errors to 1 for Monte Carlo returns.", least=0, most=1
    )
    gamma: float | None = setting(
        None,
        "The discount that assigns credit, if below `discount`, which defines the objective. "
        "Unset, it is 1 up to a horizon of 250 steps, and beyond that 0.995 or 1 - 5 / horizon.",
        above=0,
        most=1,
    )
    bootstrap: bool = setting(
        False,
        "`ppo`: add the value of the steps that a time limit cut off. It suits "
        "a task that goes on, and no longer maximises the return that is reported.",
    )
    log_barrier: float = setting(
        0.1,
        "Weight of a penalty on the log-probability of choices that have become unlikely, which "
        "the entropy cannot bring back. It decays with `lr`.",
        least=0,
    )
    std_power: float = setting(
        2.0,
        "Gaussian exploration follows the run's progress to this power. Above 1, it lasts longer.",
        above=0,
    )

    def credit_discount(self, discount: float, horizon: int) -> float:
        adapted = 1.0 if horizon <= 250 else 1 - 5 / max(horizon, 1_000)
        return min(self.gamma or adapted, discount)


@dataclass
class QPOConfig(TruncationConfig):
    """The settings of `qpo`."""


@dataclass
class QPPOConfig(TruncationConfig, ClippedConfig):
    """The settings of `qppo`."""

    keeps_limits: ClassVar[bool] = True

    lengths_per_update: int | None = setting(
        None, "Shuffled truncation lengths that share a gradient step; unset, all do.", least=1
    )
    hold_noise: bool = setting(
        False,
        "Keep an episode's Gaussian action noise for all its steps. It applies only while a "
        "batch is one gradient step.",
    )
    last_lengths: int = setting(
        1,
        "How many truncation lengths are used while `min_length` is unset. Shorter ones miss a "
        "payoff that comes late.",
        least=1,
    )

    def holds_noise(self) -> bool:
        """The ratio assumes independent noise, so it must never leave 1."""
        one_step = self.epochs == self.minibatch_count() == 1 and self.lengths_per_update is None
        return self.hold_noise and one_step


@dataclass
class QPPOGAEConfig(QuantileConfig, GAEConfig):
    """The settings of `qppo_gae`."""

    keeps_limits: ClassVar[bool] = True
    smallest_batch: ClassVar[tuple[int, int]] = AlgorithmConfig.smallest_batch

    min_batches: int | None = inherited(GAEConfig, "min_batches", 100)
    scaler_power: float = inherited(GAEConfig, "scaler_power", 3.0)
    log_barrier: float = inherited(GAEConfig, "log_barrier", 0.0)
    std_power: float = inherited(GAEConfig, "std_power", 1.0)
    final_gae_lambda: float | None = setting(
        0.3,
        "Lambda falls to this as the critic learns, but its trace always spans a 25th of an "
        "episode. Unset, it stays, which suits a late reward whose cause the observation hides.",
        least=0,
        most=1,
    )

    def lambda_at(self, fraction: float, episode_length: float = 1) -> float:
        last = self.gae_lambda if self.final_gae_lambda is None else self.final_gae_lambda
        least = 1 - 1 / max(episode_length / 25, 1)  # over short traces, the critic's errors add up
        falling = self.gae_lambda - fraction * max(self.gae_lambda - last, 0)
        return max(falling, min(least, self.gae_lambda))


@dataclass
class SPSAConfig(TailConfig):
    """The settings of `spsa`."""

    perturbation: float = setting(0.1, "Step k perturbs by perturbation * k^(-1/6).", above=0)
    common_noise: bool = setting(True, "Run both perturbed policies on the same random numbers.")
    plus: bool = setting(False, "SPSA+: multiply `lr` by `plus_factor`.")
    plus_factor: float = setting(5.0, "How much larger the steps of SPSA+ are.", above=0)


@dataclass
class PathwiseConfig(TailConfig):
    """The settings of `pathwise`."""

    keeps_limits: ClassVar[bool] = True

    group_size: int | None = inherited(TailConfig, "group_size", 1)
    lr: float = inherited(TailConfig, "lr", 1e-2)
    smoothing: float = setting(
        0.3, "First width of the kernel around a quantile, in deviations of the return.", above=0
    )
    final_smoothing: float | None = setting(0.1, "The width shrinks to this by the end.", above=0)
    soften_actions: bool = setting(
        True,
        "In training, round whole actions at random, so that one settles near the best whole "
        "number, and let the gradient fade past a bound, so that an action can come back.",
    )


@dataclass
class PGPEConfig(TailConfig):
    """The settings of `pgpe`."""

    smallest_batch: ClassVar[tuple[int, int]] = (16, 0)

    lr: float = inherited(TailConfig, "lr", 0.25)
    min_batches: int | None = inherited(TailConfig, "min_batches", 300)
    warmup_episodes: int = inherited(TailConfig, "warmup_episodes", 16)
    max_grad_norm: float | None = inherited(TailConfig, "max_grad_norm", None)
    scaler_power: float = inherited(TailConfig, "scaler_power", 3.0)
    bound_penalty: float = inherited(TailConfig, "bound_penalty", 1.0)
    perturbation: float | None = setting(
        None,
        "The first deviation of the noise on each layer's output, which shrinks with `lr`; unset, "
        "0.3 for amounts and 0.6 for choices.",
        above=0,
    )

    def plain_steps(self) -> bool:
        return True

    def check(self) -> None:
        if self.mirror_market:
            raise InputError("algo=pgpe mirrors its weights, and takes no algo.mirror_market.")


@dataclass
class ReplayConfig(AlgorithmConfig):
    """The settings of `replay`."""

    maximises_mean: ClassVar[bool] = False
    smallest_batch: ClassVar[tuple[int, int]] = (2, 256)

    lr: float = inherited(AlgorithmConfig, "lr", 2e-3)
    min_batches: int | None = inherited(AlgorithmConfig, "min_batches", 200)
    group_size: int | None = inherited(AlgorithmConfig, "group_size", 1)
    warmup_episodes: int = inherited(AlgorithmConfig, "warmup_episodes", 4)
    max_grad_norm: float | None = inherited(AlgorithmConfig, "max_grad_norm", None)
    updates: int = setting(
        12_000, "The most gradient steps in a run. There is at most one for each step.", least=1
    )
    minibatch_steps: int = setting(256, "Replayed steps in a gradient step.", least=1)
    gamma: float = setting(
        0.99, "The discount that assigns credit, if below `discount`.", above=0, most=1
    )
    tau: float = setting(
        0.08,
        "The share of the way to the critic that its target goes, every fourth step.",
        above=0,
        most=0.5,
    )
    buffer_mb: float = setting(
        32.0, "The replay buffer's size in MB. The oldest steps make room.", above=0
    )

    def useful_steps(self) -> float:
        return 30 * self.updates


@dataclass
class RaceConfig(Section):
    """The settings of `auto`."""

    prefix: ClassVar[str] = "algo."
    maximises_mean: ClassVar[bool] = False

    entrants: list[str] = setting(
        ["pathwise", "pgpe", "pgpe_mlp", "qppo_gae", "replay", "ppo+qppo_gae"],
        "Who runs: algorithms by name or as `module:Class`. In `A+B`, B goes on from A's policy. "
        "Of two that tie, the later one stays.",
    )
    shared: dict[str, Any] = setting(
        {}, "Any other `algo.*` keys are kept here. Each goes to the entrants that have it."
    )

    @property
    def learners(self) -> list[str]:
        return [name for entrant in self.entrants for name in entrant.split("+")]

    def check(self) -> None:
        if not self.entrants or len(set(self.entrants)) < len(self.entrants):
            raise InputError("algo.entrants must name at least one algorithm, and none twice.")
        if "auto" in self.learners:
            raise InputError("algo.entrants cannot hold auto, which is the race itself.")
