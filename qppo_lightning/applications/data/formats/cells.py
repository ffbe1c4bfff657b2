"""A user's file, packed or not, as a grid of text."""

import gzip
import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import pandas as pd

from qppo_lightning.applications.data.formats.delimited import split_text
from qppo_lightning.applications.data.formats.workbooks import (
    HeaderTest,
    read_parquet,
    read_workbook,
)
from qppo_lightning.applications.data.grid import make_grid
from qppo_lightning.applications.data.limits import LIMITS, check_limit
from qppo_lightning.applications.data.reading import current
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import decode, read_bytes
from qppo_lightning.runs.folder import holder_of

_GZIP, _ZIP, _OLD_EXCEL, _PARQUET = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_DAMAGED = (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, NotImplementedError)


@dataclass
class Grid:
    cells: pd.DataFrame
    separator: str | None = None
    encoding: str | None = None


def read_grid(
    path: Path, options: ReadOptions, notes: list[str], wanted: HeaderTest | None = None
) -> Grid:
    """The kind of file is told by its content, not by its name."""
    current().is_settled = holder_of(path) is not None
    raw = _unpack(read_bytes(path, LIMITS["MB"]))
    if raw.startswith((_ZIP, _OLD_EXCEL)):
        return Grid(make_grid([read_workbook(raw, options, notes, wanted)]))
    if raw.startswith(_PARQUET) and raw.endswith(_PARQUET):
        return Grid(make_grid(read_parquet(raw)))
    if len(raw) > LIMITS["rows"]:
        check_limit(raw.count(b"\n") or raw.count(b"\r"), "rows")
    text, encoding = decode(raw, path, options.encoding)
    del raw  # it may be large
    if not (options.encoding or encoding.startswith("utf")):
        notes.append(f"The file is not Unicode and was read as {encoding}; `encoding` overrides.")
    blocks, separator = split_text(text, options.separator)
    return Grid(make_grid(blocks), separator, encoding)


def _unpack(raw: bytes) -> bytes:
    """The content of a gzip file, or of a zip file's one member. A workbook stays as it is."""
    try:
        if raw.startswith(_GZIP):
            file, size = gzip.GzipFile(fileobj=io.BytesIO(raw)), 0.0
            while part := file.read(2**24):  # measured first, so that none of too much is kept
                check_limit(size := size + len(part) / 2**20, "MB")
            raw = gzip.decompress(raw)
        if raw.startswith(_ZIP) and (member := _only_member(raw)):
            raw = zipfile.ZipFile(io.BytesIO(raw)).read(member)
            if raw.startswith(_ZIP):
                _only_member(raw)  # a packed workbook has a size of its own
    except _DAMAGED as error:
        raise InputError(f"it cannot be unpacked ({error}). Pack it again.") from None
    return raw


def _only_member(raw: bytes) -> str | None:
    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    check_limit(sum(member.file_size for member in members) / 2**20, "MB")
    names = [member.filename for member in members if not member.is_dir()]
    if "[Content_Types].xml" in names or "mimetype" in names:  # Excel's and OpenDocument's
        return None
    names = [n for n in names if not PurePosixPath(n).name.lower().startswith((".", "readme"))]
    if len(names) != 1:
        raise InputError(
            f"it holds {len(names)} files ({', '.join(names[:5])}). Unpack it, and give one of "
            "them or their folder."
        )
    return names[0]
