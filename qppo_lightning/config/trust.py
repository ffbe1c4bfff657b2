"""A run folder may name installed modules, but never supplies code itself."""

import os
import pkgutil
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from qppo_lightning.config.run import RunConfig
from qppo_lightning.errors import InputError


def refuse_code_in(folder: Path, config: RunConfig) -> None:
    env = config.env_name.removeprefix("gym:")
    refuse_modules_in(folder, env, config.objective, config.policy.body, *config.baselines)


def refuse_modules_in(folder: Path, *names: str) -> None:
    for name in names:
        module, colon, _ = name.partition(":")
        if colon and _lies_within(module, folder):
            raise InputError(
                f"The config in {folder} names the module {module}, which lies inside that run "
                "folder. Code in a run folder is never executed. If you trust it, move it out."
            )


def _lies_within(module: str, folder: Path) -> bool:
    """Whether importing the module would read from the folder. Imports nothing."""
    search = list(sys.path)
    for part in module.split("."):
        spec = PathFinder.find_spec(part, search)
        if spec is None:
            return False
        search = list(spec.submodule_search_locations or [])
        places = (Path(os.path.abspath(place)) for place in (spec.origin, *search) if place)
        if any(
            p.is_relative_to(folder.resolve()) for place in places for p in (place, place.resolve())
        ):
            return True
    return False


def import_named(key: str, name: str) -> Any:
    """The object that a setting names as `module:name`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise InputError(f"{key}={name} cannot be imported: {error}.") from None
