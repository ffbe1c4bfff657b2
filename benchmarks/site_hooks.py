"""MkDocs hooks: the settings, the public names, the changelog, and each linked example."""

import json
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import qppo_lightning
from qppo_lightning.cli.printing import keys_as_markdown
from qppo_lightning.config import catalog
from qppo_lightning.config.parse import flatten

_ROOT = Path(__file__).parent.parent
_EXAMPLE_LINK = re.compile(r"\]\(((?:\.\./)*)\.\./(examples/[^)]+)\)")


def on_files(files: Files, config: Any) -> Files:
    pages = (file.content_string for file in files.documentation_pages())
    for name in sorted({link[2] for page in pages for link in _EXAMPLE_LINK.finditer(page)}):
        source = _ROOT / name
        page = f"# `{name}`\n\n````{source.suffix[1:]}\n{source.read_text('utf-8')}````\n"
        files.append(File.generated(config, f"{name}.md", content=page))
    changes = (_ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    blocks = {"keys": keys_as_markdown, "tuned": _tuned_table, "public names": _public_names}
    for name, make in blocks.items():
        if (place := f"<!-- {name} -->") in markdown:
            markdown = markdown.replace(place, make())
    markdown = markdown.replace("](../CHANGELOG.md", "](changelog.md")
    return _EXAMPLE_LINK.sub(r"](\1\2.md)", markdown)


def _public_names() -> str:
    """Entries for mkdocstrings: the functions, then the classes."""
    names = sorted(qppo_lightning.__all__, key=lambda name: (name[0].isupper(), name.lower()))
    return "\n\n".join(f"::: qppo_lightning.{name}" for name in names)


def _tuned_table() -> str:
    rows = [["Environments", "Algorithms", "Values"], ["---"] * 3, *_tuned_rows()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _tuned_rows() -> list[list[str]]:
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
        rows += [[envs, ", ".join(algos), values] for values, algos in by_values.items() if values]
    return rows


def _values(settings: dict[str, Any]) -> str:
    pairs = flatten(settings).items()
    return " ".join(f"`{key}={json.dumps(value)}`".replace('"', "") for key, value in pairs)
