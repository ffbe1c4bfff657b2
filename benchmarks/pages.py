"""Writes measured tables into the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def write_block(page: str, name: str, content: str) -> None:
    """Replace what stands between `<!-- name -->` and `<!-- /name -->`.

    The docs leave some tables out. Those are printed.
    """
    path = ROOT / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    text, found = pattern.subn(lambda m: f"{m[1]}{content}\n{m[2]}", path.read_text("utf-8"))
    if found:
        path.write_text(text, "utf-8")
    print(f"{name}{f', written into {page}' * found}:\n\n{content}\n", flush=True)
