"""The settings of a whole run."""

from __future__ import annotations

import dataclasses
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from qppo_lightning.config.algorithms import AlgorithmConfig, RaceConfig
from qppo_lightning.config.environments import EnvConfig
from qppo_lightning.config.fields import Section, class_name, setting
from qppo_lightning.config.passthrough import check_trainer, check_wandb
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError, suggest

OBJECTIVES = ("quantile", "cvar", "mean_cvar", "mean")
AUTO = "auto"
"""In place of a rule's name: whichever did best."""
_RARE_TAIL_STEPS = 12_000_000
STORED_POLICY = "run:"
"""Begins a baseline that is a run's policy, as `run:NAME=PATH`."""
BODIES = ("mlp", "temporal", "shared", "lstm", "cnn")


@dataclass
class PolicyConfig(Section):
    """The policy network."""

    prefix: ClassVar[str] = "policy."
    body_class: ClassVar[Any] = None
    """The class that `body` names, if it came as a class. It is never stored."""

    body: str = setting(
        "mlp",
        "Dense layers (`mlp`), `temporal` convolutions over the rows, one network `shared` by the "
        "rows, `lstm` for memory, `cnn` for pictures, or your own `module:Class`.",
    )
    widths: list[int] = setting([64, 64], "Units or channels in each hidden layer.", least=1)
    activation: str = setting("relu", "The hidden layers' activation.", choices=("relu", "tanh"))
    kernel_size: int = setting(3, "`temporal`: periods under each convolution.", least=1)
    order_head: str = setting(
        "rounded",
        "Order quantities as a `rounded` Gaussian, or one `categorical` choice each.",
        choices=("rounded", "categorical"),
    )
    weight_head: str = setting(
        "clamped",
        "Portfolio weights as normalised `clamped` shares, or a `softmax`.",
        choices=("clamped", "softmax"),
    )
    initial_std: float = setting(0.5, "Gaussian exploration at the start.", above=0)
    final_std: float | None = setting(
        0.005, "Exploration shrinks to this by the end; unset, it is learned.", above=0
    )
    scale_observations: bool = setting(True, "Standardise inputs with running statistics.")
    observe: list[str] = setting(
        [], "Extra inputs: the `time` and the `return` so far.", choices=("time", "return")
    )
    kwargs: dict[str, Any] = setting(
        {}, "Passed on to the class of `lstm`, `cnn` or your own body."
    )

    def check(self) -> None:
        if isinstance(self.body, type):
            vars(self).update(body_class=self.body, body=class_name(self.body))
        if not (self.body in BODIES or self.has_own_body):
            hint = suggest(self.body, [*BODIES, "module:Class"])
            raise InputError(f"policy.body cannot be {self.body!r}. {hint}")
        if self.kwargs and self.body in ("mlp", "temporal", "shared"):
            raise InputError(f"policy.body={self.body} takes no policy.kwargs. Set policy.widths.")
        try:
            json.dumps(self.kwargs)
        except TypeError as error:
            raise InputError(
                f"policy.kwargs are stored, so they must be numbers, text or lists. {error}."
            ) from None

    @property
    def has_own_body(self) -> bool:
        return ":" in self.body


@dataclass
class EvaluationConfig(Section):
    """Fresh episodes."""

    prefix: ClassVar[str] = "evaluation."

    episodes: int | None = setting(
        None,
        "Episodes behind the final figures; unset, 200 to 20,000, by the horizon and the budget.",
        least=2,
        most=10**7,
    )
    validation_episodes: int | None = setting(
        None, "Episodes of a validation; unset, 30 to 5,000, by the horizon.", least=2, most=10**7
    )
    validations: int = setting(10, "How many times a run with set `episodes` validates.", least=1)
    deliver: str = setting(
        "best",
        "The policy that a run delivers: the `best` in validation, or the `last`.",
        choices=("best", "last"),
    )
    step_share: float | None = setting(
        0.5,
        "With `episodes` unset: validations are spaced to take at most this share of the training "
        "steps, and the sizes that are unset follow it. Unset, nothing bounds them, or the tuning "
        "of a constant action.",
        above=0,
    )

    def final_size(self, horizon: int, task: Task) -> int:
        """Episodes behind the final figures."""
        usual = _sample_size(task, 1_000, min(10**6 // horizon, 20_000))
        return self.episodes or self._within_share(usual, 200, horizon, task)

    def selection_size(self, horizon: int, task: Task) -> int:
        """Episodes for each of the four policies that may be delivered."""
        final = self.final_size(horizon, task)
        return self.episodes or self._within_share(final, 100, 4 * horizon, task)

    def validation_size(self, horizon: int, task: Task) -> int:
        """Episodes of a validation."""
        usual = _sample_size(task, 100, min(10**5 // horizon, 5_000))
        return self.validation_episodes or self._within_share(usual, 30, 15 * horizon, task)

    def tuning_size(self, horizon: int, task: Task) -> int:
        """Episodes for each of the few dozen constant actions that are tried as a baseline."""
        return self.validation_episodes or _sample_size(task, 100, 20_000 // horizon)

    def _within_share(self, usual: int, least: int, steps_each: int, task: Task) -> int:
        if self.step_share is None or task.episodes is not None:
            return usual
        affordable = int(self.step_share * task.step_budget(1, 3_000_000) / steps_each)
        return min(usual, _sample_size(task, least, affordable))


def _sample_size(task: Task, least: int, affordable: int) -> int:
    """`least` holds for a tail of a tenth or more. A rarer one needs more, within reason."""
    if task.episodes is not None:  # a small budget may mean a slow environment
        affordable = min(affordable, task.episodes * least // 2_000)
    rarity = min(0.1 / task.rarest_tail, 20)
    return max(least, round(least * rarity), affordable)


@dataclass
class LimitConfig(Section):
    """A limit on the tail of an episode total, for `pathwise`, `qppo_gae` and `qppo`."""

    prefix: ClassVar[str] = "limit."

    of: str = setting(
        "return", "The total: `return`, a simulator's metric, or a key of a Gymnasium `info`."
    )
    measure: str = setting(
        "quantile",
        "What is bounded: `quantile`, `cvar` or `mean`.",
        choices=("quantile", "cvar", "mean"),
    )
    floor: float | None = setting(None, "The least that the lower tail may be.")
    ceiling: float | None = setting(None, "The most that the upper tail may be.")
    alpha: float | None = setting(None, "The tail's share; unset, `alpha`.", above=0, below=1)

    @property
    def bound(self) -> float | None:
        """The floor or the ceiling. Without one, there is no limit."""
        return self.ceiling if self.floor is None else self.floor

    def check(self) -> None:
        if None not in (self.floor, self.ceiling):
            raise InputError("Set limit.floor or limit.ceiling, not both.")
        is_default = (self.of, self.measure, self.alpha) == ("return", "quantile", None)
        if self.bound is None and not is_default:
            raise InputError("A limit needs its bound. Set limit.floor or limit.ceiling.")


@dataclass
class Task(Section):
    """What to maximise, and the budget."""

    alpha: float = setting(0.1, "The share of the return's lower tail.", above=0, below=1)
    discount: float = setting(
        1.0,
        "The discount of the return that is trained for and reported. The paper's environments "
        "have 0.99.",
        above=0,
        most=1,
    )
    objective: str = setting(
        "quantile", "`quantile`, `cvar`, `mean_cvar`, `mean` or `module:Class`."
    )
    mean_weight: float = setting(0.5, "`mean_cvar`: the mean's share.", least=0, most=1)
    episodes: int | None = setting(
        None,
        "The training budget, over all processes; unset, until validation stops improving.",
        least=1,
    )
    seed: int = setting(0, "Fixes every random number of the run.", least=0, below=2**63)
    patience: int = setting(
        20,
        "With `episodes` unset: the validations without a gain that end a run; under a limit, "
        "three times as many.",
        least=1,
    )
    max_steps: int | None = setting(
        None,
        "With `episodes` unset: the most environment steps; unset, 3 million, or 12 million on a "
        "`Simulator` or for a rare tail.",
        least=1,
    )
    limit: LimitConfig = setting(LimitConfig(), "A limit on the tail.")
    limits: list[LimitConfig] = setting(
        [], "Several limits, each a mapping of the keys of `limit`."
    )

    @property
    def all_limits(self) -> list[LimitConfig]:
        """`limit`, if it is set, and then `limits`."""
        return [limit for limit in (self.limit, *self.limits) if limit.bound is not None]

    @property
    def rarest_tail(self) -> float:
        """The smallest share of episodes on which the objective or a limit rests."""
        alphas = [self.alpha, *(limit.alpha or self.alpha for limit in self.all_limits)]
        return min(min(a, 1 - a) for a in alphas)

    def step_budget(self, horizon: int, usual: int) -> int:
        """The most training steps. `usual` is the simulator's default for `max_steps`."""
        if self.episodes:
            return self.episodes * horizon
        return self.max_steps or (_RARE_TAIL_STEPS if self.rarest_tail < 0.005 else usual)

    def hidden_by_discount(self, length: float) -> str | None:
        """A sentence, if the mean step of an episode this long counts for under a third."""
        if self.discount == 1 or (1 - self.discount**length) / (1 - self.discount) > length / 3:
            return None
        return (
            f"Episodes last about {length:,.0f} steps, but with discount={self.discount:g} the "
            f"objective sees mainly the first {1 / (1 - self.discount):,.0f}. To judge whole "
            "episodes, set discount=1; algo.gamma then discounts only the credit."
        )

    def check(self) -> None:
        if self.objective not in OBJECTIVES and not re.fullmatch(r"[\w.]+:\w+", self.objective):
            hint = suggest(self.objective, OBJECTIVES)
            raise InputError(f"Unknown objective {self.objective!r}. {hint}")
        self.limits = convert(self.limits, list[LimitConfig], "limits")
        if any(limit.bound is None for limit in self.limits):
            raise InputError("Each of the limits needs a floor or a ceiling.")


@dataclass
class RunConfig(Task):
    """The run."""

    algo_name: str = "qppo"
    env_name: str = "portfolio5"
    algo: Any = dataclasses.field(default_factory=AlgorithmConfig)
    env: EnvConfig = dataclasses.field(default_factory=EnvConfig)
    preset: str | None = setting(None, "`paper` takes the appendix's networks and settings.")
    out: str | None = setting(None, "The run folder; unset, a new one under `runs/`.")
    threads: int = setting(1, "CPU threads of each process.", least=1, most=1024)
    checkpoint_seconds: float = setting(15.0, "Time between checkpoints.", least=0)
    policy: PolicyConfig = setting(PolicyConfig(), "The policy network.")
    evaluation: EvaluationConfig = setting(EvaluationConfig(), "Fresh episodes.")
    trainer: dict[str, Any] = setting({}, "Passed on to Lightning's Trainer.")
    wandb: dict[str, Any] = setting({}, "Passed on to `wandb.init`.")
    baselines: list[str] = setting(
        [],
        "Rules of your own to compare with, each as `module:name`, "
        "or `{NAME: RUN}` for trained policies.",
    )
    assumed: list[str] = dataclasses.field(default_factory=list, init=False, compare=False)
    """The environment's `money_keys` that the user left at their defaults."""
    init: str | None = setting(None, "A run, or a policy file, whose policy this run starts from.")
    base_rule: str | None = setting(
        None,
        "The baseline to which the policy learns a correction: by name, as `module:name`, or "
        "`auto` for the best one.",
    )
    parent_name: str | None = None
    """The built-in algorithm whose defaults a user's subclass takes."""
    algo_class: Any = dataclasses.field(default=None, init=False, compare=False)
    """A user's subclass, unless the settings were read without importing it."""

    def check(self) -> None:
        super().check()
        check_trainer(self.trainer)
        check_wandb(self.wandb)
        if self.base_rule and ":" in self.base_rule:
            self.baselines = list(dict.fromkeys([*self.baselines, self.base_rule]))
            self.base_rule = self.base_rule.partition(":")[2]
        for name in self.baselines:
            if not re.fullmatch(r"[\w.]+:.+", name):
                raise InputError(
                    f"baselines names {name!r}. Write each rule as module:name, "
                    "or runs as {NAME: RUN}."
                )
        if self.is_race:  # each entrant is checked as it is made
            return
        if horizon := getattr(self.env, "horizon", None):
            self.algo.check_horizon(horizon)
        for limit in self.all_limits:
            self.algo.check_limit(limit.bound)
        if self.algo.maximises_mean and self.objective not in ("quantile", "mean"):
            raise InputError(
                f"algo={self.algo_name} maximises the mean, so it cannot take "
                f"objective={self.objective}. Use qpo, qppo or qppo_gae."
            )

    @property
    def is_race(self) -> bool:
        return isinstance(self.algo, RaceConfig)

    @property
    def initial_policy_file(self) -> Path | None:
        if self.init is None:
            return None
        path = Path(self.init).expanduser()
        return path / "policy.pt" if path.is_dir() else path

    @property
    def shows_progress(self) -> bool:
        return self.trainer.get("enable_progress_bar", True)

    @property
    def judged_on(self) -> str:
        """The objective that the algorithm maximises: the mean, if it knows no other."""
        return "mean" if self.algo.maximises_mean else self.objective

    def to_dict(self) -> dict[str, Any]:
        """The settings in the form of a config file."""
        values = dataclasses.asdict(self)
        del values["assumed"], values["algo_class"]
        if parent := values.pop("parent_name"):  # enough to read the run without the subclass
            values["algo"].update(extends=parent, maximises_mean=self.algo.maximises_mean)
        for group in ("algo", "env"):
            values[group] = {"name": values.pop(f"{group}_name"), **values[group]}
        return values
