"""What the commands print for people."""

import dataclasses
import inspect
import json
from typing import Any

from qppo_lightning.config import catalog, environments
from qppo_lightning.config.fields import Section
from qppo_lightning.config.run import EvaluationConfig, LimitConfig, PolicyConfig, RunConfig, Task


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
    blocks = []
    for section in _sections():
        rows = [
            f"| `{section.prefix}{field.name}` | `{_default(field)}` | {field.metadata['doc']} |"
            for field in dataclasses.fields(section)
            if field.name in inspect.get_annotations(section)
            and field.metadata
            and not str(field.type).strip("'>").endswith("Config")
        ]
        if rows:
            header = ["| Key | Default | Meaning |", "|---|---|---|"]
            blocks.append("\n".join([f"### {section.__doc__.rstrip('.')}", "", *header, *rows]))
    return "\n\n".join(blocks)


def _sections() -> list[Any]:
    """The run's own, then all in the modules that hold an algorithm's or an environment's."""
    found: list[Any] = [Task, RunConfig, LimitConfig, PolicyConfig, EvaluationConfig]
    for group in ("algo", "env"):
        for name in catalog.names(group):
            module = inspect.getmodule(catalog.entry(group, name).load("schema"))
            found += vars(module).values()
    found += vars(environments).values()
    return list(dict.fromkeys(c for c in found if inspect.isclass(c) and issubclass(c, Section)))


def _default(field: Any) -> str:
    value = field.default_factory() if field.default is dataclasses.MISSING else field.default
    return json.dumps(value).replace('"', "")
