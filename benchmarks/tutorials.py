"""Runs the tutorials as typed, and writes their output and pictures into the docs.

A `text` block holds what the last command of the `sh` block before it printed. A picture's title
names the file that a command wrote.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.pages import ROOT

TUTORIALS = [ROOT / "docs/index.md", *sorted((ROOT / "docs/tutorials").glob("*.md"))]
_STEP = re.compile(r"```sh\n((?:(?!```).)*)```(\n\n```text\n(?:(?!```).)*```)?", re.DOTALL)
PICTURE = re.compile(r'!\[[^]]*\]\((\S+) "(runs/[^"]+)"\)')


def commands(block: str) -> list[str]:
    """The lines of a block that run the product or show its files. Installing is left out."""
    lines = block.replace("\\\n", "").splitlines()
    return [line for line in lines if line.startswith(("qppo ", "head "))]


def rewrite(page: Path, folder: Path) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = {**os.environ, "PATH": path, "WANDB_MODE": "offline", "COLUMNS": "110"}

    def run(step: re.Match[str]) -> str:
        printed = ""
        for line in commands(step[1]):
            print(line, file=sys.stderr)
            printed = subprocess.check_output(
                line, shell=True, cwd=folder, env=variables, text=True
            )
        shown = "\n".join(line.rstrip() for line in printed.splitlines()).strip("\n")
        return f"```sh\n{step[1]}```\n\n```text\n{shown}\n```" if step[2] else step[0]

    page.write_text(text := _STEP.sub(run, page.read_text("utf-8")), "utf-8")
    for copy, written in PICTURE.findall(text):
        shutil.copy(folder / written, page.parent / copy)


def main() -> None:
    pages = {page.stem: page for page in TUTORIALS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=pages, default=pages)
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as folder:
            for part in ("examples", "sweeps"):
                shutil.copytree(ROOT / part, Path(folder, part))
            rewrite(pages[name], Path(folder))


if __name__ == "__main__":
    main()
