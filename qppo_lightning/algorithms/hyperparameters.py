"""A module's arguments as plain values, so that a checkpoint can rebuild it and hold no code."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

from qppo_lightning.config import catalog
from qppo_lightning.config.fields import Section
from qppo_lightning.config.parse import nest
from qppo_lightning.config.run import PolicyConfig, Task
from qppo_lightning.config.typed import build
from qppo_lightning.config.versions import EARLIER_VALUES
from qppo_lightning.errors import InputError
from qppo_lightning.policies.extractors import with_body
from qppo_lightning.risk import CVaR, MeanCVaR, Objective, Quantile

S = TypeVar("S", bound=Section)
_OBJECTIVES = {kind.__name__: kind for kind in (Quantile, CVaR, MeanCVaR)}


def describe(
    env: Any, config: Section, task: Task, policy: PolicyConfig, objective: Objective | None
) -> dict[str, Any]:
    """What Python made, and only Python can make again, is recorded by its name alone."""
    values: dict[str, Any] = {
        "env": nest({"env": env})["env"]
        if isinstance(env, str | Mapping)
        else {"name": f"python:{type(env).__name__}"},
        "config": dataclasses.asdict(config),
        "task": {f.name: dataclasses.asdict(task)[f.name] for f in dataclasses.fields(Task)},
        "policy": dataclasses.asdict(policy),
    }
    if objective is not None:
        kind = type(objective)
        values["objective"] = {
            "name": kind.__name__ if kind in _OBJECTIVES.values() else f"python:{kind.__name__}"
        }
        values["objective"]["arguments"] = [
            float(objective.alpha),
            *([objective.mean_weight] if type(objective) is MeanCVaR else []),
        ]
    return values


def section(schema: type[S], given: S | Mapping[str, Any] | None) -> S:
    """Settings from an instance, a mapping such as an OmegaConf config, or nothing."""
    if isinstance(given, Mapping):
        return build(schema, nest(given))
    return given or schema()


def restore_policy(
    given: PolicyConfig | Mapping[str, Any] | None, body: type | None
) -> PolicyConfig:
    """A mapping may come from a checkpoint, so the class that it names is not imported."""
    config = section(PolicyConfig, given)
    if isinstance(given, Mapping) and not config.body_class and config.has_own_body:
        return with_body(config, body, "body=CLASS, as in load_from_checkpoint(PATH, body=CLASS).")
    return config if body is None else dataclasses.replace(config, body=body)  # type: ignore[arg-type]


def restore_env(env: Any, stored: bool = False) -> Any:
    """An environment's keys with its version, which is 0 if they were `stored` without one.

    A run's checkpoint lists every reading key. One from before `guess` had the reader guess.
    """
    if not (isinstance(env, Mapping) and isinstance(env.get("name"), str)):
        return env
    if {"holdout", "sheet", "encoding"} <= env.keys():
        env, stored = {"guess": EARLIER_VALUES["env.guess"], **env}, True
    if latest := getattr(catalog.entry("env", env["name"]).load("schema"), "version", 0):
        env = {"version": EARLIER_VALUES["env.version"] if stored else latest, **env}
    return env


def restore_objective(given: Objective | Mapping[str, Any] | None) -> Objective | None:
    if not isinstance(given, Mapping):
        return given
    if given["name"] not in _OBJECTIVES:
        raise InputError(
            f"The objective {given['name']} was made in Python, and a checkpoint holds no code. "
            "Pass it again, as in load_from_checkpoint(PATH, objective=...)."
        )
    return _OBJECTIVES[given["name"]](*given["arguments"])
