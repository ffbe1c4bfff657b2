"""A run's settings in its folder: writing them, and reading them without trusting them."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qppo_lightning.config.environments import FILE_KEYS, DataConfig
from qppo_lightning.config.fields import class_name
from qppo_lightning.config.load import dump_config, load_config
from qppo_lightning.config.parse import flatten, read_yaml
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import refuse_code_in, refuse_modules_in
from qppo_lightning.errors import InputError
from qppo_lightning.files import write_atomically
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.text import list_files

RESUME_KEYS = (
    *("episodes", "max_steps", "patience"),
    *("threads", "compile", "env.workers", "checkpoint_seconds", "trainer.*", "wandb.*"),
    *("algo", "policy.body", "body"),
)
POLICY_KEYS = ("best", "policy.body", "body")
EVALUATE_KEYS = ("episodes", "seed", "alpha", "baselines", "env.*", *POLICY_KEYS)
ROLLOUT_KEYS = ("out", "episodes", "worst", "seed", "env.*", "wandb.*", *POLICY_KEYS)


def pop_rules(settings: dict[str, Any]) -> Mapping[str, Any]:
    """Take out `baselines` if it holds Python objects, which no config can."""
    return settings.pop("baselines") if isinstance(settings.get("baselines"), Mapping) else {}


def store_config(config: RunConfig, folder: RunFolder) -> None:
    """Write `config.yaml`, pointing at the folder's own copy of any file that it names."""
    if isinstance(config.env, DataConfig):
        copies: dict[str, Any] = {}
        for key in FILE_KEYS:
            if given := getattr(config.env, key, None):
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
    """A stored run's settings. They may name installed modules, but none inside the folder."""
    values = {"config": folder.config, **(overrides or {})}
    if not training and "min_length" in read_yaml(folder.config).get("algo", {}):
        values["algo.min_length"] = None  # T0 must not bar a stress test on a shorter horizon
    config = load_config(values, import_algo=False)
    refuse_code_in(folder.path, config)
    return config


def resumed_config(folder: RunFolder, overrides: Mapping[str, Any]) -> RunConfig:
    """The same to train on, with the user's classes. Those may be passed again, or have moved."""
    stored, values = stored_config(folder), flatten(overrides)
    if "body" in values:
        values["policy.body"] = values.pop("body")
    for key, name in (("algo", stored.algo_name), ("policy.body", stored.policy.body)):
        given = values.get(key, name)
        given = class_name(given) if isinstance(given, type) else str(given)
        if given.rpartition(":")[2] != name.rpartition(":")[2] or (":" in given) != (":" in name):
            raise InputError(f"This run has {key}={name}, and cannot go on with {given}.")
    refuse_modules_in(folder.path, stored.algo_name)
    config = load_config({"config": folder.config, **values})
    refuse_code_in(folder.path, config)
    return config
