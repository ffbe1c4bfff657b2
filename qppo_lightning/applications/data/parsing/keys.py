"""The names of series: from key columns, and as users type them."""

import re
import unicodedata

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.grid import EXACT
from qppo_lightning.applications.data.limits import check_limit
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.io.text import find_name


def combine(columns: list[pd.Series], rows: int) -> np.ndarray:
    """A number for each row, the same where all the columns agree, in order of appearance."""
    codes = pd.factorize(columns[0])[0] if columns else np.zeros(rows, np.int64)
    for column in columns[1:]:
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def name_series(
    body: pd.DataFrame, keys: list[int], notes: list[str], codes: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """The number of each row's series, and the names: the keys' values, joined by `/`.

    `codes` spares it to `combine` the keys again.
    """
    codes = combine([body[key] for key in keys], len(body)) if codes is None else codes
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    check_limit(len(firsts), "series")
    parts = body[keys].iloc[firsts].to_numpy(object)
    if (blank := (parts == "").any(1)).any():
        line = body.index[firsts[blank][0]]
        notes.append(f"Rows with an empty key, as on line {line}, form a series named (blank).")
    spelled = ["/".join(map(spelling, row)) or "total" for row in parts]
    merged, names = pd.factorize(np.array(spelled, object))
    if len(names) < len({tuple(map(spelling, row)) for row in parts}):
        raise InputError("two series get the same name, as their keys hold `/`. Choose other keys.")
    if len(twins := names[pd.Index([name.casefold() for name in names]).duplicated(False)]):
        notes.append(f"Names that differ only in letter case stay apart: {', '.join(twins[:6])}.")
    return merged[codes], list(names)


def spelling(cell: str) -> str:
    """One spelling for a name that programs write in several ways, as 7 and 7.0."""
    text = unicodedata.normalize("NFKC", cell.removeprefix(EXACT))
    return re.sub(r"^(\d+)\.0$", r"\1", text) or "(blank)"


def plain(text: str) -> str:
    """A header or a value without its case, blanks and separators: `On hand` is `on_hand`."""
    return re.sub(r"(?<=\D)[\s_.-]+|[\s_.-]+(?=\D)|\s+|\.$", "", spelling(text).casefold())


def select(names: list[str], wanted: list[str] | None) -> list[int]:
    """The positions of the wanted names in their order, or all."""
    chosen = []
    for typed in wanted or []:
        if (name := find_name(typed, names)) is None:
            near = [name for name in names if find_name(typed, name.split("/"))]
            hint = suggest(typed, names[:2000] if len(names) > 30 else names)[:300]
            if near:
                hint = f"Choose among {', '.join(near[:5])}, or add them up with fewer keys=[...]."
            raise InputError(f"columns names {typed!r}, which has no numbers here. {hint}")
        chosen.append(names.index(name))
    return list(dict.fromkeys(chosen)) or list(range(len(names)))
