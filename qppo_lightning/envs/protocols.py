"""What a simulator may offer beyond its dynamics, a small interface for each purpose.

`Simulator` inherits their defaults, which opt out. So it overrides only the methods that it needs.
"""

from collections.abc import Callable, Iterable
from typing import Any, NotRequired, Protocol, Self, TypedDict, runtime_checkable

from qppo_lightning.envs.rule import Rule
from qppo_lightning.errors import InputError
from qppo_lightning.risk.limits import Limit, Limits

Predict = Callable[[Any], Any]
"""A policy's `predict`."""
Generators = dict[str, tuple[int, bytes]]
"""The identity and the state of each random generator, by the attributes that lead to it."""


class HoldoutFacts(TypedDict, total=False):
    """The rows of data on which a simulator plays."""

    first_date: str | None
    last_date: str | None
    rows: int
    trained_rows: int
    windows: int
    independent_windows: int
    """The effective sample size. Intervals rest on it, however many episodes are played."""
    note: str


class Facts(TypedDict):
    """What a simulator adds to an evaluation's JSON."""

    holdout: NotRequired[HoldoutFacts]
    data: NotRequired[dict[str, Any]]
    forecast: NotRequired[dict[str, Any]]
    fill_rate_asked: NotRequired[float]


class Batching:
    """How training collects a simulator's episodes."""

    step_budget = 12_000_000
    """The default of `max_steps`, which suits the cost of a step."""
    max_batch = 2_000
    """The most episodes that an evaluation runs at once."""
    packs_pictures = False
    """Whether episodes keep pictures as uint8, even if `reset` gives them as floats."""

    runs_on_gpu = False
    """Whether it and its rules follow the generator's device. Else they stay on the CPU."""
    obeys_observed_mask = True
    """Whether a part of the observation that is called `action_mask` is taken as one."""
    vetted = False
    """Whether its episodes are known to be sound, as those of ours are."""
    groups: Any = None
    """What a trial found about its common random numbers, for all who train on it."""
    copy_period = 1
    """If episodes are played by copies of one environment: how far apart such copies are."""

    def copies_generators(self) -> list[Generators]:
        """The random generators that two of those copies hold, if they can be seen."""
        return []

    def most_at_once(self, training: bool) -> int | None:
        """The most episodes that `reset` should start. A larger batch is played in parts."""
        return None

    def mirrored(self) -> Self | None:
        """For antithetic variates: a copy that turns the same draws into the opposite noise."""
        return None


class Holdout:
    """For a simulator on data: other rows for validation and for the test."""

    replays_history = False
    """Whether episodes are windows of one history, so that playing more adds no evidence."""

    usual_rule = ""
    """The baseline that `base_rule=auto` takes unless another is likely better."""

    given_rule = ""
    """The one that it takes in any case, since the user has stated it."""

    def for_validation(self) -> Self:
        """The simulator that chooses among policies."""
        return self

    def for_rule_choice(self) -> Self:
        """The simulator on which `base_rule=auto` finds the best rule."""
        return self.for_validation()

    def for_evaluation(self) -> Self:
        """The simulator of the final evaluation."""
        return self

    def for_stress_test(self, trained: Self) -> Self:
        """The same, for a policy that was `trained` under other `env.*` keys."""
        return self.for_evaluation()

    def describe(self) -> Facts:
        """Facts for an evaluation's JSON. `independent_windows` in `holdout` widens intervals."""
        return {}


class LimitAware:
    """For a simulator that needs to know the run's limits."""

    tunes_within_limit = False
    """Whether `baselines` keeps the limit by itself, with no penalty in the objective."""

    reported_keys: set[str] | None = None
    """Where totals are summed from an `info` that may lack them: the keys that it has had."""

    def note_seen(self, keys: Iterable[str]) -> None:
        """Learn of keys that an earlier part of the run met."""
        if self.reported_keys is not None:
            self.reported_keys.update(keys)

    def never_gave(self, total: str) -> bool:
        """Whether a limited total is a key that no `info` has had so far."""
        return self.reported_keys is not None and total not in {"return", *self.reported_keys}

    def note_limit(self, limit: Limit) -> None:
        """Learn of a limit of the run, so as to record its total or to tune the rules within it."""

    def note_limits(self, limits: Limits) -> None:
        """The same for all of the run's limits at once."""
        for limit in limits:
            self.note_limit(limit)


class Deployable:
    """For a simulator whose policy or rules decide on new data."""

    def decide(self, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
        """Today's action by name, from a user's latest data (`qppo act`)."""
        raise InputError(
            "qppo act serves portfolio and inventory runs. For this run, call "
            "load_policy(RUN).predict(observation) in Python."
        )

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        """One of the `baselines` from its parameters, if it reads this simulator's state."""
        return None

    def rebuild_rule(self, parameters: dict[str, Any]) -> Rule | None:
        """The same for a rule that needs only the observation, so that `base_rule` can store it."""
        return None


@runtime_checkable
class DecidesByRule(Protocol):
    """A simulator for which `qppo act` takes `rule=NAME`."""

    def decide_by_rule(
        self,
        name: str,
        parameters: dict[str, Any],
        given: dict[str, Any],
        correct: Callable[..., Any] | None = None,
        own: Any = None,
    ) -> dict[str, Any]:
        """`correct` is the `predict` of a policy that corrects it, and `own` a user's `Rule`."""
