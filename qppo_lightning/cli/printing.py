"""What the commands print for people."""

import dataclasses
import inspect
import json
from typing import Any

from qppo_lightning.config import catalog, environments
from qppo_lightning.config.fields import Section, default_of
from qppo_lightning.config.run import EvaluationConfig, LimitConfig, PolicyConfig, RunConfig, Task

_MOST_USED = (
    *("objective", "alpha", "seed", "max_steps", "episodes", "discount", "out", "baselines"),
    *("env.horizon", "env.kwargs", "policy.observe", "policy.widths"),
)


def choices() -> str:
    lines = []
    for group, title in (("algo", "Algorithms"), ("env", "Environments"), ("preset", "Presets")):
        lines.append(f"{title} ({group}=NAME)")
        described = {
            name: catalog.entry(group, name).get("summary") for name in catalog.names(group)
        }
        if group == "algo":
            described["module:Class"] = "Your own subclass of one of these"
        if group == "env":
            described["gym:ID"] = (
                "Any Gymnasium environment; gym:module:ID imports the module first"
            )
            described["module:Class"] = "Your own Simulator"
        lines += [f"  {name:<20}{summary}" for name, summary in described.items()]
    return "\n".join(lines)


def keys_as_markdown() -> str:
    """Every setting with its default, under the section that declares it."""
    tables = {section.__doc__.rstrip("."): _rows(section) for section in _sections()}
    every = {key: row for rows in reversed(tables.values()) for key, row in rows.items()}
    first = {"The keys to change first": {key: every[key] for key in _MOST_USED}}
    header = ["| Key | Default | Meaning |", "|---|---|---|"]
    return "\n\n".join(
        "\n".join([f"### {title}", "", *header, *rows.values()])
        for title, rows in {**first, **tables}.items()
        if rows
    )


def _rows(section: Any) -> dict[str, str]:
    fields = (
        own for own in dataclasses.fields(section) if own.name in inspect.get_annotations(section)
    )
    return {
        (
            key := section.prefix + field.name
        ): f"| `{key}` | `{_default(field)}` | {field.metadata['doc']} |"
        for field in fields
        if field.metadata and not isinstance(default_of(field), Section)
    }


def _sections() -> list[Any]:
    """The run's own, then all in the modules that hold an algorithm's or an environment's."""
    found: list[Any] = [Task, RunConfig, LimitConfig, PolicyConfig, EvaluationConfig]
    found += [environments.ExternalConfig, *vars(environments).values()]
    for group in ("algo", "env"):
        for name in catalog.names(group):
            module = inspect.getmodule(catalog.entry(group, name).load("schema"))
            found += vars(module).values()
    return list(dict.fromkeys(c for c in found if inspect.isclass(c) and issubclass(c, Section)))


def _default(field: Any) -> str:
    return json.dumps(default_of(field)).replace('"', "")
