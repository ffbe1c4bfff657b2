"""A module's arguments as plain values, so that a checkpoint can rebuild it and hold no code."""

import dataclasses
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem

from qppo_lightning.config import catalog
from qppo_lightning.config.fields import Section
from qppo_lightning.config.parse import flatten, nest
from qppo_lightning.config.run import PolicyConfig, Task, UnsetDiscount
from qppo_lightning.config.trust import Trust, named_code
from qppo_lightning.config.typed import build
from qppo_lightning.config.versions import EARLIER_VALUES
from qppo_lightning.envs.adapters.factory import name_and_source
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
        "env": _env_settings(env),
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


def _env_settings(env: Any) -> dict[str, Any]:
    if isinstance(env, str | Mapping):
        return nest({"env": env})["env"]
    return {"name": f"python:{type(env).__name__}"}


def with_discount(task: Task, env: Any) -> Task:
    """A task that names no discount takes the one that `qppo.train` gives this environment."""
    if not isinstance(task.discount, UnsetDiscount):
        return task
    name = name_and_source(_env_settings(env).get("name"))[0]
    return dataclasses.replace(
        task, discount=float(catalog.entry("env", name).settings()["discount"])
    )


def section(schema: type[S], given: S | Mapping[str, Any] | None) -> S:
    """Settings from an instance, a mapping such as an OmegaConf config, or nothing."""
    if isinstance(given, Mapping):
        return build(schema, nest(given))
    return given or schema()


def from_checkpoint(file: Any, given: dict[str, Any], trust_code: bool) -> dict[str, Any]:
    """The arguments that go before a checkpoint's own, once the code that it names is trusted."""
    is_path = isinstance(file, str | Path)
    with get_filesystem(file).open(file, "rb") if is_path else nullcontext(file) as opened:
        start = opened.tell()
        weights_only = given.get("weights_only") is not False
        stored = torch.load(opened, "cpu", weights_only=weights_only).get("hyper_parameters", {})
        opened.seek(start)
    left = {key: own for key, own in stored.items() if key not in given}
    named = flatten(nest({"env": left.get("env", {}), **left.get("task", {})}))
    keys = ["env", *["objective"] * ({**left, **given}.get("objective") is None)]
    source = Path(file if is_path else "The checkpoint")
    Trust({"trust_code": trust_code}).require(source, named_code(named, keys))
    if trust_code and ":" in (body := left.get("policy", {}).get("body", "")):
        given = {"body": body, **given}
    if "gae_lambda" in left.get("config", {}):
        earlier = {"bootstrap": EARLIER_VALUES["algo.bootstrap"]}
        given = {"config": {**earlier, **left["config"]}, **given}
    # Lightning would fill what is missing from older keys, which were not checked.
    return {**{key: None for key in ("env", "task") if key not in left}, **given}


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
