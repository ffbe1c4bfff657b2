"""Rewrites the generated blocks of the docs. Run as a module, it writes the reference."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.reference import api_as_markdown, tuned_rows
from qppo_lightning.cli.printing import keys_as_markdown

ROOT = Path(__file__).parent.parent


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write_block(page: str, name: str, content: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`."""
    path = ROOT / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    text, found = pattern.subn(lambda m: f"{m[1]}{content}\n{m[2]}", path.read_text("utf-8"))
    if found != 1:
        raise SystemExit(f"{page} needs exactly one block named {name}.")
    path.write_text(text, "utf-8")


def reference_blocks() -> list[tuple[str, str, str]]:
    """The page, the name and the content of each block that follows from the source alone."""
    return [
        ("docs/settings.md", "keys", keys_as_markdown()),
        (
            "docs/settings.md",
            "tuned",
            table(["Environments", "Algorithms", "Values"], tuned_rows()),
        ),
        ("docs/api.md", "api", api_as_markdown()),
    ]


if __name__ == "__main__":
    for block in reference_blocks():
        write_block(*block)
