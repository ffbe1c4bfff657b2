"""Small tables beside the main file, such as stock or holdings, whose rows name a series."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.formats.cells import read_grid
from qppo_lightning.applications.data.grid import EXACT, begins_with, matches, per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.layout.detection import find_layout
from qppo_lightning.applications.data.parsing.booleans import flags_as_numbers
from qppo_lightning.applications.data.parsing.keys import name_series, spelling
from qppo_lightning.applications.data.parsing.numbers import parse_columns
from qppo_lightning.applications.data.parsing.vocabulary import role
from qppo_lightning.applications.data.table import Table, naming, report
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError, suggest, warn

_HEADER_ROWS = 20
_READING_ADVICE = re.compile(
    r"Set (decimal=\. or decimal=,|sheet=NAME) \(env\.\w+ in training\)\.$"
)


def plain(text: str) -> str:
    """A header without its case, blanks and separators, so that `On hand` is `on_hand`."""
    return re.sub(r"[\s_.-]+", "", spelling(text).casefold())


class Records:
    """A file whose header holds at least one of the `expected` names.

    With `dated`, it has a date column too, which is found as in a file of sales. `keys` is the
    prefix of the reading keys that reach this file, if any do.
    """

    def __init__(
        self,
        path: str,
        expected: Sequence[str],
        options: ReadOptions,
        dated: bool = False,
        keys: str | None = None,
    ) -> None:
        self.source, self.options, self.keys = path, options, keys
        notes, wanted = list[str](), set(map(plain, expected))

        def is_header(row: Iterable[str]) -> bool:
            return not wanted.isdisjoint(map(plain, row))

        with side_file(path, keys):
            grid = read_grid(Path(path).expanduser(), options, notes, is_header)
            self.separator, cells, self.dates = grid.separator, grid.cells, None
            top = cells.head(_HEADER_ROWS).to_numpy(object)
            row = next((i for i, texts in enumerate(top) if is_header(texts)), None)
            if row is None:
                raise MissingColumnError(f"no column is headed {' or '.join(expected)}.")
            self.headers = {c: t.removeprefix(EXACT) for c, t in zip(cells, top[row], strict=True)}
            body = cells.iloc[row + 1 :]
            if dated:
                layout = find_layout(flags_as_numbers(cells), "demand", options, notes)
                self.headers, body, self.dates = layout.headers, layout.body, layout.dates
                if self.dates is None:
                    raise InputError("there is no date column.")
                if body.columns.empty:
                    raise InputError(f"there are no values in {' or '.join(expected)}.")
            first = body.iloc[:, 0]
            comment = begins_with(first, "#") & matches(first, r"#\s") if len(body) else []
            self.body = body[~np.asarray(comment, bool)]
        report(path, notes)

    def find(self, *names: str) -> int | None:
        """The column with the first of these headers that the file has."""
        for name in names:
            found = [c for c, header in self.headers.items() if plain(header) == plain(name)]
            if len(found) > 1:
                raise InputError(f"{self.source} has two columns headed {name}. Keep one.")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.source} has no column {name}. {suggest(name, self.headers.values())}"
            )
        return found

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Shape [rows, columns], with NaN for an empty cell."""
        if self.body.empty or not columns:
            return np.empty((len(self.body), len(columns)))
        notes: list[str] = []
        names = {c: self.headers[c] for c in columns}
        cells = flags_as_numbers(self.body[list(columns)])
        with side_file(self.source, self.keys):
            values = parse_columns(cells, names, self.options.decimal, self.separator, notes)
        report(self.source, notes)
        return values.to_numpy(float)

    def key_columns(
        self, keys: Sequence[str], values: Sequence[int], known: Sequence[str] = ()
    ) -> list[int]:
        """The columns headed like the main file's `keys`.

        A single key may have any header. It is then the first column that names the most `known`.
        """
        if len(keys) > 1 or (keys and self.find(keys[0]) is not None):
            return [self.column(key) for key in keys]
        if not (others := [column for column in self.headers if column not in values]):
            raise InputError(f"{self.source} has no column of names.")
        loose = set(map(_loosely, known))
        hits = [per_value(self.body[c], lambda t: _loosely(spelling(t)) in loose) for c in others]
        return [others[int(np.argmax([own.sum() for own in hits]))]]

    def names(self, columns: Sequence[int], known: Sequence[str]) -> np.ndarray:
        """Each row's series, spelled as in `known` where it is one of them."""
        if self.body.empty:
            return np.array([], object)
        with naming(self.source):
            codes, names = name_series(self.body, list(columns), [])
        return np.array(as_known(names, known), object)[codes]

    def one_row_each(self, columns: Sequence[int], known: Sequence[str]) -> pd.Index:
        """The same names, with notes and a total left out. A name that comes twice is refused."""
        names = pd.Index(self.names(columns, known), object)
        if not len(names):
            return names
        has_digits = np.any([matches(self.body[c], r".*\d") for c in self.body], 0)
        if not (kept := has_digits | names.isin(known)).all():
            lines = listing(map(str, self.body.index[~kept]))
            report(self.source, [f"Left out as notes, since they hold no number: line {lines}."])
            names, self.body = names[kept], self.body[kept]
        if len(names) and names[-1] not in known and role(names[-1].partition("/")[0]) == "total":
            names, self.body = names[:-1], self.body.iloc[:-1]
        if names.has_duplicates:
            twice = listing(names[names.duplicated()].unique())
            raise InputError(
                f"{self.source} has duplicate rows for {twice}. Keep one row for each."
            )
        return names

    def texts(self, columns: Sequence[int]) -> pd.DataFrame:
        """The columns as they were written, under their headers."""
        body = self.body[list(columns)].astype(object).rename(columns=self.headers)
        return body.map(lambda t: spelling(t) if t.startswith(EXACT) else t).reset_index(drop=True)


def read_settings_table(
    path: str, terms: Sequence[str], main: Table, options: ReadOptions, texts: Sequence[str] = ()
) -> pd.DataFrame:
    """A row for each series of the `main` table, with any of the `terms`, which are numbers.

    The columns named in `texts` stay text. An empty cell is NaN, and 5% is 0.05.
    """
    records = Records(path, [*terms, *texts], options)
    columns = {key: c for key in (*terms, *texts) if (c := records.find(key)) is not None}
    keys = records.key_columns(main.keys, list(columns.values()))
    names = records.one_row_each(keys, list(main.values))
    numeric = [key for key in columns if key in terms]
    table = pd.DataFrame(records.numbers([columns[key] for key in numeric]), names, numeric)
    for key in numeric:
        table.loc[per_value(records.body[columns[key]], lambda cell: "%" in cell), key] /= 100
    for key in columns.keys() - numeric:
        table[key] = [spelling(cell) if cell else None for cell in records.body[columns[key]]]
    if not names.isin(main.values.columns).any():
        what = "products" if main.kind == "demand" else "assets"
        raise InputError(f"{path} names none of the {what} of {main.source}.")
    others = [h for c, h in records.headers.items() if c not in (*keys, *columns.values())]
    for found, sentence in (
        (main.values.columns.difference(names), "lacks {}, which get the run's own terms"),
        (others, "has columns that are no terms, and are left out: {}"),
    ):
        if len(found):
            warn(f"{path} {sentence.format(listing(found))}.")
    return table


class MissingColumnError(InputError):
    """A file that has none of the expected headers."""


@contextlib.contextmanager
def side_file(path: str, keys: str | None) -> Iterator[None]:
    """Name the file in a complaint, and the reading keys as this file takes them."""
    try:
        with naming(path):
            yield
    except InputError as error:
        if keys == "" or not (advice := _READING_ADVICE.search(str(error))):
            raise
        instead = "Save the table alone, and its numbers without thousands marks."
        if keys:
            instead = f"Set {' or '.join(keys + choice for choice in advice[1].split(' or '))}."
        raise type(error)(str(error)[: advice.start()] + instead) from None


def as_known(names: Sequence[str], known: Sequence[str]) -> list[str]:
    """The names, spelled as in `known`, whatever their case, blanks or lost leading zeros."""
    exact = set(known)
    loose = pd.Series(list(known), [_loosely(name) for name in known], object)
    lookup = loose[~loose.index.duplicated(False) & ~loose.isin(names)].to_dict()
    return [name if name in exact else lookup.get(_loosely(name), name) for name in names]


def _loosely(name: str) -> str:
    return "/".join(part.strip().casefold().lstrip("0") for part in name.split("/"))
