"""What is stored is data. A module that it names is imported only if the user trusts it."""

import os
import pkgutil
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from qppo_lightning.config.fields import class_name
from qppo_lightning.config.parse import expand
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError

CODE_KEYS = ("env", "objective", "baselines", "base_rule", "algo", "algo.entrants", "policy.body")
"""The settings that may hold a `module:name`."""
own_runs: dict[Path, set[str]] = {}
"""The runs that this program began, and the modules that it named for each."""


class Code(NamedTuple):
    key: str
    name: str
    module: str


def named_code(settings: Mapping[str, Any], keys: Iterable[str] = CODE_KEYS) -> list[Code]:
    """The modules that these keys of flat settings name.

    A registered environment may import what its arguments name, as our own `qppo/...` ones do.
    """
    keys, found = list(keys), []
    if "env" in keys and re.fullmatch("gym:[^:]*", str(settings.get("env"))):
        keys += [key for key in settings if key.startswith("env.kwargs.")]
    for key in keys:
        texts = _texts(expand(settings.get(key), key))
        for name in (part for text in texts for part in text.split("+")):
            module, colon, _ = name.removeprefix("gym:" * key.startswith("env")).partition(":")
            if colon and not name.startswith(("python:", "run:")):
                found.append(Code(key, name, module))
    return found


def note_own_run(folder: Path, settings: Mapping[str, Any]) -> None:
    own_runs[folder.resolve()] = {code.module for code in named_code(settings)}


class Trust:
    """What one command may import: the modules that its flat settings name, or any.

    It takes `trust_code` out of the settings.
    """

    def __init__(self, settings: dict[str, Any]) -> None:
        self.everything = convert(settings.pop("trust_code", False), bool, "trust_code")
        self.modules = {code.module for code in named_code(settings)}

    def require(self, source: Path, wanted: Iterable[Code]) -> None:
        """Refuse the code that a stored `source` names, unless all of it is trusted."""
        place = source.resolve()
        trusted = self.modules.union(*(own_runs.get(own, ()) for own in (place, *place.parents)))
        unknown = [f"{code.key}={code.name}" for code in wanted if code.module not in trusted]
        if unknown and not self.everything:
            raise InputError(
                f"{source} names code that would be imported and run: {shlex.join(unknown)}. If "
                "you trust it, add trust_code=true."
            )


def refuse_code_in(folder: Path, wanted: Iterable[Code]) -> None:
    """Trust goes to a module's name, under which a run folder must not slip in its own file."""
    for code in wanted:
        if _lies_within(code.module, folder):
            raise InputError(
                f"The config in {folder} names the module {code.module}, which lies inside that "
                "run folder. Code in a run folder is never executed. If you trust it, move it out."
            )


def import_named(key: str, name: str) -> Any:
    """The object that a setting names as `module:name`."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise InputError(f"{key}={name} cannot be imported: {error}.") from None


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, type):
        yield class_name(value)
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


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
