"""The generated reference: the public Python names, and the tuned settings."""

import dataclasses
import inspect
import json
import re
from collections.abc import Iterator
from typing import Any

import qppo_lightning as qppo
from qppo_lightning import risk
from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.config import catalog
from qppo_lightning.config.fields import Section
from qppo_lightning.config.parse import flatten
from qppo_lightning.envs.base import Simulator

_ALGORITHM_METHODS = (
    *("build", "warm_start", "collect", "optimize", "finish_iteration"),
    *("gather", "all_reduce_sum", "all_reduce_mean"),
)


def public_names() -> Iterator[tuple[str, Any]]:
    """Each public function and class, followed by the methods that users call or override."""
    names = {f"qppo.{name}": getattr(qppo, name) for name in qppo.__all__}
    for member in (Algorithm, RLModule, *Simulator.__bases__[:-1]):
        names[f"qppo.{member.__module__.partition('.')[2]}.{member.__name__}"] = member
    names.update(
        {f"qppo.risk.{n}": getattr(risk, n) for n in risk.__all__ if n not in qppo.__all__}
    )
    for name, member in sorted(names.items(), key=lambda item: inspect.isclass(item[1])):
        yield name, member
        if inspect.isclass(member) and not issubclass(member, Section):
            for method, value in vars(member).items():
                inherited = any(hasattr(base, method) for base in member.__bases__)
                wanted = not issubclass(member, RLModule) or method in _ALGORITHM_METHODS
                is_method = inspect.isfunction(value) or isinstance(value, property)
                if is_method and wanted and not (inherited or method.startswith("_")):
                    yield f"{name}.{method}", value


def api_as_markdown() -> str:
    blocks = []
    for name, member in public_names():
        is_method = isinstance(member, property) or "." in member.__qualname__
        if is_method:
            text = " ".join(inspect.getdoc(member).split())
            blocks[-1] += f"\n- `{name.rpartition('.')[2]}{_arguments(member)}`: {text}"
        else:
            text = inspect.getdoc(member)
            blocks.append(f"## `{name}`\n\n`{member.__name__}{_arguments(member)}`\n\n{text}\n")
    return "\n\n".join(block.rstrip() for block in blocks)


def _arguments(member: Any) -> str:
    if isinstance(member, property) or (inspect.isclass(member) and issubclass(member, Exception)):
        return ""
    if dataclasses.is_dataclass(member) and issubclass(member, Section):
        return "(**settings)"
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    return re.sub("<factory>", "...", str(inspect.Signature(bare)))


def tuned_rows() -> list[list[str]]:
    """What each bundled file sets: the environments, the algorithms and the values."""
    rows = []
    for algo in catalog.names("algo"):
        if values := catalog.entry("algo", algo).settings():
            rows.append(["All", f"`{algo}`", _values(values)])
    files: dict[str, tuple[dict[str, Any], list[str]]] = {}
    for name in [*catalog.names("env"), "gym:ID"]:
        for file in catalog.entry("env", name).chain:
            files.setdefault(file["name"], (file, []))[1].append(name)
    for file, names in files.values():
        envs = ", ".join(f"`{name}`" for name in names).replace("`gym:ID`", "Your own")
        by_values: dict[str, list[str]] = {_values(file.get("settings", {})): ["All"]}
        for algo, values in file.get("for_algo", {}).items():
            by_values.setdefault(_values(values), []).append(f"`{algo}`")
        by_values[_values(file.get("for_upper_tail", {}))] = ["Those for a tail, at α above 0.5"]
        by_values[_values(file.get("for_rare_tail", {}))] = ["Those for a tail rarer than 0.005"]
        rows += [[envs, ", ".join(algos), values] for values, algos in by_values.items() if values]
    return rows


def _values(settings: dict[str, Any]) -> str:
    pairs = flatten(settings).items()
    return " ".join(f"`{key}={json.dumps(value)}`".replace('"', "") for key, value in pairs)
