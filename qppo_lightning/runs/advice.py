"""What a user should know about a result, and what to try next. Imports no torch."""

import dataclasses
import math
import shlex
from collections.abc import Collection
from typing import Any

from qppo_lightning.config.algorithms import GAEConfig, PolicyGradientConfig
from qppo_lightning.config.catalog import is_external
from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.run import RunConfig
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.text import number
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.summary import rests_on_one_episode

_LONG_EPISODE = 20


def warn_if_sampling_wins(results: dict[str, Any]) -> None:
    """Warn if the deterministic policy is clearly worse than its sampled form."""
    sampled = results["sampled"]
    low, high = results["quantile_ci"]
    found = sampled["comparison"]
    least = max(high - low, 0.002 * abs(results["objective_value"]))  # ties narrow the interval
    if found["verdict"] != "worse" or -found["difference"] <= least:
        return
    warn(
        f"The deterministic policy is clearly worse than its sampled form: "
        f"{number(results['objective_value'])} against {number(sampled['objective_value'])}. Use "
        "predict(observation, deterministic=False), or train for longer."
    )


def learning_failed(
    config: RunConfig, results: dict[str, Any], training_quantiles: Collection[float]
) -> str | None:
    """A sentence, if the tail never moved or a constant action does as well."""
    found = results["comparison"]
    no_better = found["verdict"] != "better" and not found["too_few"]
    if rests_on_one_episode(results):
        no_better = found["difference"] <= 0
    first, *later = training_quantiles
    stayed = no_better or math.isclose(results["objective_value"], first, rel_tol=1e-5)
    if stayed and set(later) == {first}:
        sign = f"The tail never moved: in training, its quantile stayed at {number(first)}"
    elif no_better and found["baseline"] == "best_constant":
        sign = "The policy is no better than a constant action"
    else:
        return None
    tries = ["a denser reward", "a larger budget", "init=RUN from a run on an easier version"]
    if not config.is_race:
        tries.insert(0, "algo=auto")
    return f"{sign}. Unless nothing can do better here, learning failed. Try {', or '.join(tries)}."


def next_step(config: RunConfig, results: dict[str, Any]) -> str | None:
    """What to try, if the run fell short or its algorithm does not suit."""
    length = results["train_steps"] / results["train_episodes"]
    one_advantage = isinstance(config.algo, PolicyGradientConfig) and not isinstance(
        config.algo, GAEConfig
    )
    if one_advantage and is_external(config.env_name) and length > _LONG_EPISODE:
        return (
            f"{config.algo_name} gives all {length:.0f} steps of an episode one advantage, "
            "which seldom suits episodes this long. Try algo=auto."
        )
    if results["comparison"]["verdict"] != "worse":
        return None
    race = "algo=auto, " * (not (config.is_race or isinstance(config.env, DataConfig)))
    return f"Prefer the baseline for now. To do better, try {race}a larger budget or another seed."


def rule_won(results: dict[str, Any], folder: RunFolder) -> str | None:
    """A sentence, if a rule did better than the policy in validation."""
    if (winner := results.get("validation", {}).get("winner", "policy")) == "policy":
        return None
    scores, run = results["validation"]["scores"], shlex.quote(str(folder.path))
    shortfalls = results["validation"].get("shortfalls", {})
    why = f", with {number(scores[winner])} against the policy's {number(scores['policy'])}"
    if shortfalls.get("policy", 0) > shortfalls.get(winner, 0):
        own = f"by {number(shortfalls[winner])}" if shortfalls[winner] else "did not"
        why = (
            f", because the policy missed the limit there by {number(shortfalls['policy'])}, "
            f"and the rule {own}"
        )
    return (
        f"The rule {winner} won in validation{why}. So it decides in `qppo act {run}`, unless you "
        "add rule=policy."
    )


def require_terms(config: RunConfig, simulator: object) -> None:
    """A shop or a market has no default lead time, costs or fee. Other problems name theirs."""
    if (stated := getattr(simulator, "stated_terms", None)) is None:
        if config.assumed:
            warn(assumed_note(config))
        return
    lacking = [key for key in config.assumed if key not in stated]
    config.assumed.clear()
    if lacking:
        docs = {own.name: own.metadata.get("doc") for own in dataclasses.fields(config.env)}
        lines = [f"  env.{key}: {docs[key]}" for key in lacking]
        raise InputError(
            "\n".join(["The decisions rest on terms that only you know.", *lines])
            + "\nSet them, unless env.items or env.assets gives them for every row:\n  "
            + " ".join(f"env.{key}=NUMBER" for key in lacking)
        )


def assumed_note(config: RunConfig) -> str:
    """Names the costs, prices and fees that the user did not set."""
    values = ", ".join(f"env.{key}={getattr(config.env, key)}" for key in config.assumed)
    return f"These are defaults that you did not set, and the figures rest on them: {values}."
