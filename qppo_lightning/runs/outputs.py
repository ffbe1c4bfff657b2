"""Where a command may write its `out`. Imports no torch."""

import filecmp
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from qppo_lightning.config.parse import expand
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError
from qppo_lightning.runs.folder import RunFolder, holder_of

_NOT_CSV = (".xls", ".xlsx", ".parquet")


def check_output(
    given: Any, *suffixes: str, inputs: Iterable[Any] = (), runs: Iterable[RunFolder] = ()
) -> Path:
    """The path, unless that would lose a part of any run, an input or another kind of file.

    `inputs` are the command's other values, of which some name files or folders. The files that
    the `runs` trained on count too, wherever they lie.
    """
    out = Path(convert(given, str, "out")).expanduser()
    if holder := holder_of(out):
        raise InputError(f"out={out} is a part of the run {holder}, which would be lost.")
    if out.is_file():
        copies = [file for run in runs for file in run.data.rglob("*") if file.is_file()]
        if any(map(out.samefile, _files(list(inputs)))) or any(
            filecmp.cmp(out, copy, shallow=False) for copy in copies
        ):
            raise InputError(f"out={out} is an input, which would be lost. Choose another.")
    suffix, holds_data = out.suffix.lower(), out.is_file() and out.stat().st_size
    if out.is_dir() or suffix in _NOT_CSV or (holds_data and suffix not in suffixes):
        raise InputError(f"out={out} must name a {' or '.join(suffixes)} file.")
    return out


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, str | os.PathLike) and os.path.exists(os.path.expanduser(value)):
        path = Path(value).expanduser()
        yield from filter(Path.is_file, path.iterdir() if path.is_dir() else [path])
    elif isinstance(items := expand(value, "A list of files"), list):
        for item in items:
            yield from _files(item)
