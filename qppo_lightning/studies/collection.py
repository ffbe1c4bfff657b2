"""Finished runs under some folders, grouped into seeds of the same settings. Imports no torch."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qppo_lightning.config.load import load_config
from qppo_lightning.errors import InputError
from qppo_lightning.io.files import read_json
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import fingerprint, learning_settings

_NAMED_APART = ("algo", "env", "alpha")
_OF_A_SUBCLASS = ("algo", "algo.extends", "algo.maximises_mean")
_MOST_IN_LABEL = 3
_RESULT_KEYS = ("quantile", "quantile_ci", "mean", "cvar", "sampled", "baselines", "train_seconds")


@dataclass
class StoredRun:
    path: Path
    seed: int
    settings: dict[str, Any]
    results: dict[str, Any]
    curves: dict[str, np.ndarray]
    samples: dict[str, Any]


@dataclass(eq=False)
class Group:
    """Runs that differ in nothing but the seed."""

    runs: list[StoredRun]

    @property
    def settings(self) -> dict[str, Any]:
        return self.runs[0].settings

    def changes(self) -> dict[str, Any]:
        """The settings that differ from the defaults for this algorithm and environment."""
        preset = self.settings["preset"]
        base = {
            key: self.settings[key]
            for key in (*_NAMED_APART, "preset", "env.file")
            if key in self.settings
        }
        base["algo"] = self.settings.get("algo.extends", base["algo"])
        defaults = learning_settings(load_config(base).to_dict())
        defaults.update({key: self.settings[key] for key in _OF_A_SUBCLASS if key in self.settings})
        changed = {k: v for k, v in self.settings.items() if v != defaults.get(k)}
        return {"preset": preset, **changed} if preset else changed

    def figure(self, *keys: str | int) -> np.ndarray:
        """One figure of `results.json` for each seed."""
        values: list[Any] = [run.results for run in self.runs]
        for key in keys:
            values = [value[key] for value in values]
        return np.array(values)


def collect(folders: Sequence[Path]) -> tuple[list[Group], dict[Path, str]]:
    """The groups, and the reason for each run that is left out."""
    by_settings: dict[str, dict[int, StoredRun]] = defaultdict(dict)
    left_out = {}
    for path in _run_paths(folders):
        try:
            run = _read(RunFolder(path))
        except InputError as error:
            left_out[path] = str(error)
        except (OSError, ValueError, KeyError, TypeError) as error:
            left_out[path] = f"Damaged: {error!r}"
        else:
            first = by_settings[fingerprint(run.settings)].setdefault(run.seed, run)
            if first is not run:
                left_out[path] = f"Repeats the settings and the seed of {first.path}."
    groups = [Group([runs[seed] for seed in sorted(runs)]) for runs in by_settings.values()]
    return groups, left_out


def problem_of(settings: dict[str, Any]) -> dict[str, Any]:
    """Returns are comparable only on the same environment, under the same discount."""
    return {
        key: own for key, own in settings.items() if key.partition(".")[0] in ("env", "discount")
    }


def labels(groups: Sequence[Group]) -> list[str]:
    """The algorithm, then the changes that not all share. Names differ within an alpha."""
    changes = [group.changes() for group in groups]
    names = []
    for group, own in zip(groups, changes, strict=True):
        telling = [f"{k}={v}" for k, v in own.items() if any(c.get(k) != v for c in changes)]
        more = ["…"] if len(telling) > _MOST_IN_LABEL else []
        names.append(" ".join([group.settings["algo"], *telling[:_MOST_IN_LABEL], *more]))
    keys = [(name, group.settings["alpha"]) for name, group in zip(names, groups, strict=True)]
    return [
        key[0] if keys.count(key) == 1 else f"{key[0]} #{keys[:i].count(key) + 1}"
        for i, key in enumerate(keys)
    ]


def _run_paths(folders: Sequence[Path]) -> Iterator[Path]:
    seen = set()
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the folder that holds your runs.")
        for root, children, files in os.walk(folder):
            children[:] = sorted(c for c in children if c != "wandb" and not c.startswith("."))
            if "config.yaml" in files and os.path.realpath(root) not in seen:
                seen.add(os.path.realpath(root))
                yield Path(root)


def _read(folder: RunFolder) -> StoredRun:
    if not folder.results.exists():
        raise InputError(f"Unfinished. Go on with: {folder.resume_command}")
    config = load_config({"config": folder.config}, import_algo=False)
    settings = learning_settings(config.to_dict())
    results, samples = read_json(folder.results), read_json(folder.samples)
    if missing := {*_RESULT_KEYS} - set(results) or {"returns", "traces"} - set(samples):
        raise KeyError(*missing)
    return StoredRun(folder.path, config.seed, settings, results, folder.read_metrics(), samples)
