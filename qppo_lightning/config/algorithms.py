"""The `algo.*` settings."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from qppo_lightning.config.fields import Section, setting
from qppo_lightning.errors import InputError, warn


@dataclass
class AlgorithmConfig(Section):
    """Every algorithm."""

    prefix: ClassVar[str] = "algo."
    maximises_mean: ClassVar[bool] = True
    keeps_limits: ClassVar[bool] = False

    batch_episodes: int | None = setting(
        256,
        "Episodes a training step, over all processes; unset, as many as hold about 16,000 "
        "steps, or fewer if the tail already holds 100 of them.",
        least=1,
    )
    warmup_episodes: int = setting(
        256, "Episodes before training that start the scaling and quantile estimates.", least=2
    )
    group_size: int | None = setting(
        1,
        "Episodes that meet one scenario (common random numbers) and are each other's baseline; "
        "unset, `auto_group_size` if the environment is reproducible from its seed.",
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
    _: KW_ONLY  # later settings must not move the positions of a subclass's arguments
    mirror_market: bool = setting(
        False,
        "Simulated portfolios: the second half of a batch repeats the first with the opposite "
        "market noise and the same action noise.",
    )

    bound_penalty: float = setting(
        0.0, "Weight of the pull on a Gaussian action whose mean has run past a bound.", least=0
    )
    auto_group_size: int = setting(
        2, "The `group_size` that a reproducible environment gets while that is unset.", least=2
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

    def minibatch_count(self) -> int:
        """Gradient steps in one pass over a batch."""
        return 1

    def check_limit(self, bound: float | None) -> None:
        """Raise InputError if there is a limit that the algorithm would ignore."""
        if bound is not None and not self.keeps_limits:
            raise InputError("This algorithm cannot keep a limit. Use pathwise, qppo_gae or qppo.")

    def check_horizon(self, horizon: int) -> None:
        """Raise InputError if the settings do not fit episodes of this length."""


@dataclass
class PolicyGradientConfig(AlgorithmConfig):
    """The settings of `reinforce`, which all algorithms but `spsa` share."""

    entropy_bonus: float = setting(0.0, "Weight of the entropy; it decays with `lr`.", least=0)


@dataclass
class TailConfig(AlgorithmConfig):
    """`qpo`, `qppo`, `qppo_gae`, `spsa` and `pathwise`."""

    maximises_mean: ClassVar[bool] = False

    min_tail_episodes: int = setting(
        16, "Batches grow until the tail is expected to hold this many episodes.", least=0
    )
    _: KW_ONLY
    tail_counts_draws: bool = setting(
        True, "Episodes that meet one scenario count once for `min_tail_episodes`."
    )

    def episodes_per_batch(self, alpha: float, suitable: int = 256) -> int:
        draws = math.ceil(round(self.min_tail_episodes / min(alpha, 1 - alpha), 6))
        copies = self.linked_episodes() if self.tail_counts_draws else 1
        return max(super().episodes_per_batch(alpha, suitable), draws * copies)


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
    _: KW_ONLY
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
        1,
        "Passes over each batch; unset, 4, and up to 10 for the mean if the budget is small.",
        least=1,
    )
    minibatch_episodes: int | None = setting(
        64, "Episodes a gradient step, over all processes; unset, at most 1/8 of a batch.", least=1
    )
    critic_lr: float | None = setting(
        3e-3, "Step size of the critic or baseline network; unset, it is `lr`.", above=0
    )
    _: KW_ONLY
    target_kl: float | None = setting(
        None,
        "An update stops once it has moved the policy by 1.5 times this divergence a step, and "
        "the step size adapts to stay near it.",
        above=0,
    )

    def passes(self, for_mean: bool = False, steps: float = math.inf) -> int:
        """`epochs`, under a budget of so many steps. More would overfit a tail's few episodes."""
        return self.epochs or (min(max(round(12e6 / steps), 4), 10) if for_mean else 4)

    def minibatch_count(self) -> int:
        """When a batch grows for the tail, its minibatches grow too."""
        if self.minibatch_episodes is None:
            return 8
        return math.ceil((self.batch_episodes or 64) / self.minibatch_episodes)


@dataclass
class GAEConfig(ClippedConfig):
    """The settings of `ppo`, which `qppo_gae` shares."""

    gae_lambda: float = setting(
        0.9, "GAE's lambda, from 0 for TD errors to 1 for Monte Carlo returns.", least=0, most=1
    )
    _: KW_ONLY
    gamma: float | None = setting(
        1.0,
        "The discount that assigns credit, if below `discount`, which defines the objective. "
        "Unset, it is 1 up to a horizon of 250 steps, and beyond that 0.995 or 1 - 5 / horizon.",
        above=0,
        most=1,
    )
    bootstrap: bool = setting(
        False,
        "In training for the mean, add the value of the steps that a time limit cut off. It suits "
        "a task that goes on, and no longer maximises the return that is reported.",
    )
    log_barrier: float = setting(
        0.0,
        "In training for the mean, the weight of a penalty on the log-probability of choices that "
        "have become unlikely, which the entropy cannot bring back. It decays with `lr`.",
        least=0,
    )
    std_power: float = setting(
        1.0,
        "In training for the mean, Gaussian exploration follows the run's progress to this power. "
        "Above 1, it lasts longer.",
        above=0,
    )
    min_batches: int | None = setting(
        None,
        "With `batch_episodes` unset: batches for the mean shrink, down to 2,048 steps, until the "
        "budget holds this many. Set, it also sizes batches by the last one's episode length, and "
        "minibatches by their steps.",
        least=1,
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
    _: KW_ONLY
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

    _: KW_ONLY
    mean_start: bool = setting(
        False,
        "Train for the mean first, then try the objective from scratch, and go on from the policy "
        "that validates better. It does not apply under a limit, or with `init`.",
    )
    batch_quantile: bool = setting(
        False,
        "Take each batch's own quantile, not the tracked one, which jumps about in a rare tail.",
    )
    quantile_floor: bool = setting(
        False, "While the whole tail ties, lift the quantile into the returns above it."
    )
    final_gae_lambda: float | None = setting(
        None,
        "The tail's lambda falls to this by the end, when noise matters most and the critic is at "
        "its best; unset, it stays.",
        least=0,
        most=1,
    )

    tail_std_power: float = setting(
        1.0,
        "`std_power` in training for the tail. An update moves an action by a share of its "
        "deviation, so a run of few batches must explore for longer.",
        above=0,
    )
    min_tail_batches: int | None = setting(
        None,
        "`min_batches` for the tail, whose batches keep `min_tail_episodes`. Set, a "
        "`mean_start` also goes on while the tail would gain less, and has no trial if it is slow.",
        least=1,
    )
    min_trace_share: float = setting(
        0.0,
        "Lambda falls only as far as GAE's trace, 1 / (1 - lambda) steps, spans this share of an "
        "episode. Over many short traces, the critic's errors add up.",
        least=0,
        most=1,
    )

    def lambda_at(self, fraction: float, episode_length: float = 1) -> float:
        last = self.gae_lambda if self.final_gae_lambda is None else self.final_gae_lambda
        least = 1 - 1 / max(self.min_trace_share * episode_length, 1)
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

    smoothing: float = setting(
        0.3, "First width of the kernel around a quantile, in deviations of the return.", above=0
    )
    final_smoothing: float | None = setting(0.1, "The width shrinks to this by the end.", above=0)
    _: KW_ONLY
    soften_actions: bool = setting(
        True,
        "In training, round whole actions at random, so that one settles near the best whole "
        "number, and let the gradient fade past a bound, so that an action can come back.",
    )
