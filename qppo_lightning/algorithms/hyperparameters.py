"""A module's arguments: resolved as `qppo.train` would, and stored as plain values, not code."""

import dataclasses
import io
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem

from qppo_lightning.config.fields import Section
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import flatten, nest
from qppo_lightning.config.run import PolicyConfig, RunConfig, Task
from qppo_lightning.config.trust import Trust, named_code
from qppo_lightning.config.typed import build
from qppo_lightning.errors import InputError
from qppo_lightning.policies.extractors import with_body
from qppo_lightning.risk import CVaR, MeanCVaR, Objective, Quantile
from qppo_lightning.runs.migrations import migrate_tensors

Given = Section | Mapping[str, Any] | None
_OBJECTIVES = {kind.__name__: kind for kind in (Quantile, CVaR, MeanCVaR)}


def resolve(
    algorithm: type, env: Any, config: Given, task: Given, policy: Given, body: type | None
) -> RunConfig:
    """All settings of a module. Those of a whole run are resolved already."""
    if isinstance(task, RunConfig):
        return dataclasses.replace(task, algo=config or task.algo, policy=policy or task.policy)  # type: ignore[arg-type]
    network = _given(policy)
    if isinstance(policy, Mapping) and not isinstance(network.get("body"), type):
        # A mapping may come from a checkpoint, so the class that it names is not imported.
        how = "body=CLASS, as in load_from_checkpoint(PATH, body=CLASS)."
        if (stored := build(PolicyConfig, network)).has_own_body:
            with_body(stored, body, how)
    if body := body or getattr(policy, "body_class", None):
        network["body"] = body
    sections = {"env": _env_settings(env), "algo": {**_given(config), "name": algorithm}}
    return load_config({**_given(task), **sections, "policy": network})


def _given(section: Given) -> dict[str, Any]:
    return section.given() if isinstance(section, Section) else nest(section or {})


def describe(env: Any, task: RunConfig, objective: Objective | None) -> dict[str, Any]:
    """What Python made, and only Python can make again, is recorded by its name alone."""
    settings = dataclasses.asdict(task)
    values: dict[str, Any] = {
        "env": _env_settings(env),
        "config": settings["algo"],
        "task": {field.name: settings[field.name] for field in dataclasses.fields(Task)},
        "policy": settings["policy"],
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
        settings = nest({"env": env})["env"]
        if isinstance(settings.get("name"), str):
            return settings
    return {"name": f"python:{type(env).__name__}"}


def migrated(checkpoint: dict[str, Any], source: Any = "The checkpoint") -> dict[str, Any]:
    return migrate_tensors(checkpoint, Path(source))


def open_checkpoint(
    file: Any, given: dict[str, Any], trust_code: bool
) -> tuple[io.BytesIO, dict[str, Any]]:
    """A checkpoint in today's form, and the arguments that go before its own, if it is trusted."""
    is_path = isinstance(file, str | Path)
    source = Path(file if is_path else "The checkpoint")
    with get_filesystem(file).open(file, "rb") if is_path else nullcontext(file) as opened:
        weights_only = given.get("weights_only") is not False
        checkpoint = migrated(torch.load(opened, "cpu", weights_only=weights_only), source)
    stored = checkpoint.get("hyper_parameters", {})
    left = {key: own for key, own in stored.items() if key not in given}
    named = flatten(nest({"env": left.get("env", {}), **left.get("task", {})}))
    keys = ["env", *["objective"] * ({**left, **given}.get("objective") is None)]
    Trust({"trust_code": trust_code}).require(source, named_code(named, keys))
    if trust_code and ":" in (body := left.get("policy", {}).get("body", "")):
        given = {"body": body, **given}
    torch.save(checkpoint, today := io.BytesIO())
    today.seek(0)
    # Lightning would fill what is missing from older keys, which were not checked.
    return today, {**{key: None for key in ("env", "task") if key not in left}, **given}


def restore_objective(given: Objective | Mapping[str, Any] | None) -> Objective | None:
    if not isinstance(given, Mapping):
        return given
    if given["name"] not in _OBJECTIVES:
        raise InputError(
            f"The objective {given['name']} was made in Python, and a checkpoint holds no code. "
            "Pass it again, as in load_from_checkpoint(PATH, objective=...)."
        )
    return _OBJECTIVES[given["name"]](*given["arguments"])
