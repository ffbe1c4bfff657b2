"""A run's settings in its folder: writing them, and reading them without trusting them."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qppo_lightning.config.environments import FILE_KEYS, FORECASTS, DataConfig
from qppo_lightning.config.fields import class_name
from qppo_lightning.config.load import dump_config, load_config, stored_policies
from qppo_lightning.config.parse import flatten, read_yaml
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import Trust, named_code
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError
from qppo_lightning.io.files import write_atomically
from qppo_lightning.io.text import list_files
from qppo_lightning.runs.folder import RunFolder

BUDGET_KEYS = ("episodes", "max_steps", "patience")
TRUST_KEYS = ("trust_code", "env", "objective", "baselines")
"""The ways to trust a run's code: all of it, or each module by naming it again."""
RESUME_KEYS = (
    *BUDGET_KEYS,
    *("threads", "env.workers", "checkpoint_seconds", "trainer.*", "wandb.*"),
    *("algo", "algo.entrants", "policy.body", "body", *TRUST_KEYS),
)
POLICY_KEYS = ("best", "policy.body", "body", "ignore_limits")
EVALUATE_KEYS = ("episodes", "seed", "alpha", "env.*", *POLICY_KEYS, *TRUST_KEYS)
COMPARE_KEYS = (
    "episodes",
    "seed",
    "alpha",
    "objective",
    "trust_code",
    "env",
    "best",
    "policy.body",
)
ROLLOUT_KEYS = (
    *("out", "episodes", "worst", "seed", "env.*", "wandb.*"),
    *(*POLICY_KEYS, *TRUST_KEYS),
)


def pop_rules(settings: dict[str, Any]) -> Mapping[str, Any]:
    """Take out `baselines` if it is a mapping. A run folder among them becomes a setting."""
    if not isinstance(settings.get("baselines"), Mapping):
        return {}
    given = settings.pop("baselines")
    runs = {name: own for name, own in given.items() if isinstance(own, str | os.PathLike)}
    rules = {name: own for name, own in given.items() if name not in runs}
    if runs:
        settings["baselines"] = [*stored_policies(runs), *(f"python:{name}" for name in rules)]
    return rules


def names_to_settings(settings: dict[str, Any], env: Any, objective: Any) -> tuple[Any, Any]:
    """Move `env` and `objective` into the settings, and leave those that are Python objects."""
    if isinstance(env, str | Mapping):
        settings["env"], env = env, None
    if isinstance(objective, str):
        settings["objective"], objective = objective, None
    return env, objective


def store_config(config: RunConfig, folder: RunFolder) -> None:
    """Write `config.yaml`, pointing at the folder's own copy of any file that it names."""
    if isinstance(config.env, DataConfig):
        copies: dict[str, Any] = {}
        for key in FILE_KEYS:
            given = getattr(config.env, key, None)
            if given and not (key == "forecast" and given in FORECASTS):
                place = folder.data if key == "file" else folder.data / key
                names = [_copy(source, place / source.name, folder) for source in list_files(given)]
                several = isinstance(given, list) or Path(given).expanduser().is_dir()
                copies[key] = names if several else names[0]
        config = dataclasses.replace(config, env=dataclasses.replace(config.env, **copies))
    if (policy := config.initial_policy_file) and policy.is_file():
        config = dataclasses.replace(config, init=_copy(policy, folder.data / "init.pt", folder))
    write_atomically(folder.config, dump_config(config))


def _copy(source: Path, copy: Path, folder: RunFolder) -> str:
    if not (copy.exists() and copy.samefile(source)):
        write_atomically(copy, source.read_bytes())
    return copy.relative_to(folder.path).as_posix()


def stored_config(
    folder: RunFolder, overrides: Mapping[str, Any] | None = None, training: bool = True
) -> RunConfig:
    """A stored run's settings. Reading them imports nothing."""
    values = {"config": folder.config, **(overrides or {})}
    if not training and "min_length" in read_yaml(folder.config).get("algo", {}):
        values["algo.min_length"] = None  # T0 must not bar a stress test on a shorter horizon
    return load_config(values, import_algo=False, is_stored=True)


def resumed_config(folder: RunFolder, overrides: Mapping[str, Any]) -> RunConfig:
    """The same to train on, with the user's classes. Those may be passed again, or have moved."""
    values = flatten(overrides)
    if "body" in values:
        values["policy.body"] = values.pop("body")
    check_same_code(stored_config(folder), values)
    return load_config({"config": folder.config, **values}, is_stored=True)


def check_same_code(stored: RunConfig, given: Mapping[str, Any]) -> None:
    """Refuse flat settings that name another problem or learner. A class may have moved."""
    settings = flatten(stored.to_dict())
    if "algo.entrants" in given and convert(
        given["algo.entrants"], list[str], "algo.entrants"
    ) != settings.get("algo.entrants"):
        raise InputError("A race cannot go on with other algo.entrants.")
    for key in given.keys() & {"env", "objective", "algo", "policy.body"}:
        name, new = settings[key], given[key]
        new = class_name(new) if isinstance(new, type) else str(new)
        moved = ":" in name and ":" in new and name.split(":")[-1] == new.split(":")[-1]
        if new != name and not (moved and key in ("algo", "policy.body")):
            raise InputError(f"This run has {key}={name}, and cannot go on with {new}.")


def require_trust(folder: RunFolder, config: RunConfig, trust: Trust, *keys: str) -> None:
    """Call this before anything is imported that these `keys` of a stored config name."""
    trust.require(folder.path, named_code(flatten(config.to_dict()), keys))
