"""The bundled files in `configs/`: one for each algorithm, environment and preset.

A file may hold `summary`, `class` and `schema` (as `module:name`), `extends`, `settings`,
and further settings under `for_algo.NAME`, `for_env.NAME` and `for_upper_tail` (alpha above a
half). An environment's may name the `reader` of its data, its default `algo`, `short_keys`, which
may be typed without their `env.`, and the `decider` that applies its policy to a user's files.
"""

from __future__ import annotations

import dataclasses
import functools
import pkgutil
from pathlib import Path
from typing import Any

from qppo_lightning.config.parse import merge, read_yaml
from qppo_lightning.errors import InputError, suggest

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the folder inside the package; a checkout keeps it at the top level.
ROOT = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@dataclasses.dataclass(frozen=True)
class Entry:
    """One bundled file, after the files that it extends."""

    name: str
    chain: tuple[dict[str, Any], ...]

    def get(self, key: str) -> str:
        return next((str(file[key]) for file in reversed(self.chain) if key in file), "")

    def load(self, key: str) -> Any:
        """Import the entry's `class` or `schema`."""
        return pkgutil.resolve_name(self.get(key))

    def settings(
        self, algo: str = "", env: Entry | None = None, upper_tail: bool = False
    ) -> dict[str, Any]:
        env_names = [file["name"] for file in env.chain] if env else []
        merged: dict[str, Any] = {}
        for file in self.chain:
            for part in (file, *(file.get("for_env", {}).get(name, {}) for name in env_names)):
                merged = merge(merged, part.get("settings", {}))
                merged = merge(merged, part.get("for_algo", {}).get(algo, {}))
        for file in self.chain if upper_tail else ():
            merged = merge(merged, file.get("for_upper_tail", {}))
        return merged


def names(group: str) -> list[str]:
    """What users can choose. A file whose name starts with `_` only serves others."""
    return sorted(path.stem for path in (ROOT / group).glob("[!_]*.yaml"))


def is_external(env_name: str) -> bool:
    """Whether this is a user's environment: `gym:ID`, `module:Class` or one made in Python."""
    return ":" in env_name


def entry(group: str, name: str) -> Entry:
    if group == "env" and is_external(name):
        return Entry(name, _chain(group, "_external"))
    if name not in names(group):
        hint = suggest(name, names(group))
        if group == "env" and "-v" in name:
            hint = f"For a Gymnasium environment, write env=gym:{name}"
        raise InputError(f"Unknown {group} {name!r}. {hint}")
    return Entry(name, _chain(group, name))


@functools.cache
def _chain(group: str, name: str) -> tuple[dict[str, Any], ...]:
    file = {"name": name, **read_yaml(ROOT / group / f"{name}.yaml")}
    return (*_chain(group, file["extends"]), file) if "extends" in file else (file,)
