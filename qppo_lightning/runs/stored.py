"""A run's settings in its folder: writing them, and reading them without trusting them."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qppo_lightning.config.environments import FILE_KEYS, DataConfig
from qppo_lightning.config.load import dump_config, load_config
from qppo_lightning.config.parse import read_yaml
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import refuse_code_in
from qppo_lightning.files import write_atomically
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.text import list_files

RESUME_KEYS = (
    *("episodes", "max_steps", "patience"),
    *("threads", "env.workers", "checkpoint_seconds", "trainer.*", "wandb.*"),
)
EVALUATE_KEYS = ("episodes", "seed", "alpha", "best", "baselines", "env.*")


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
    config = load_config(values)
    refuse_code_in(folder.path, config)
    return config
