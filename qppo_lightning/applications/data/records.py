"""Small tables beside the main file, such as stock or items, whose rows name a series."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import RowTypes, holds_dates, values
from qppo_lightning.applications.data.formats.cells import read_grid
from qppo_lightning.applications.data.grid import EXACT, begins_with, first_rows, matches, per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.layout.detection import find_layout
from qppo_lightning.applications.data.mapping import Mapping, with_keys
from qppo_lightning.applications.data.parsing.booleans import flags_as_numbers
from qppo_lightning.applications.data.parsing.dates import parse_dates
from qppo_lightning.applications.data.parsing.keys import name_series, plain, spelling
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly, parse_columns
from qppo_lightning.applications.data.parsing.vocabulary import mentions, role, words
from qppo_lightning.applications.data.reading import current, naming, report
from qppo_lightning.config.environments import Keys, ReadOptions
from qppo_lightning.errors import InputError, suggest

_HEADER_ROWS = 20
_READING_KEY = re.compile(r"(?<=[Ss]et |\sor )(decimal|sheet|date_format|separator)\b")


class MissingColumnError(InputError):
    """A dated file that has none of the expected headers."""


class Records:
    """A file whose header is told by `expected`, a regular expression for a header's words.

    `table` begins the keys that were `typed` for it. With `dated`, it has a date column too, which
    is found as in a file of sales.
    """

    def __init__(
        self,
        table: str,
        path: str,
        typed: Keys,
        expected: str,
        options: ReadOptions | None = None,
        dated: bool = False,
    ) -> None:
        self.source, self.table, notes = path, table, list[str]()
        named = {plain(name) for names in typed.values() for name in names}

        def is_header(row: Iterable[str]) -> bool:
            return any(re.fullmatch(expected, words(cell)) or plain(cell) in named for cell in row)

        with side_file(path, table):
            options = with_keys(options or ReadOptions(), typed)
            grid = read_grid(Path(path).expanduser(), options, notes, is_header)
            self.mapping = Mapping(table, path, grid, typed)
            self.options, self.separator = with_keys(options, self.mapping.keys), grid.separator
            cells, self.dates = self.mapping.select(grid.cells, notes), None
            top = first_rows(cells, _HEADER_ROWS)
            if dated:
                if not any(map(is_header, top)):
                    raise MissingColumnError(
                        f"no column is headed {expected.replace('|', ' or ')}."
                    )
                self.layout = find_layout(flags_as_numbers(cells), "demand", self.options, notes)
                self.layout.begin(self.mapping)
                if (dates := self.layout.dates) is None or self.layout.body.columns.empty:
                    raise InputError("it needs a date column and a column of values.")
                self.dates = dates
            else:
                fits = [
                    (is_header(r) and any(r[1:]), not any(map(is_number, r)), sum(map(bool, r)))
                    for r in top
                ]
                row = fits.index(max(fits))
                headers = (" ".join(text.removeprefix(EXACT).split()) for text in top[row])
                self.mapping.begin(dict(zip(cells, headers, strict=True)), cells.iloc[row + 1 :])
            if len(first := self.body.iloc[:, 0]):
                self.keep(~(begins_with(first, "#") & matches(first, r"#\s")))
        report(path, notes)

    @property
    def headers(self) -> dict[int, str]:
        return {column: self.mapping.headers[column] for column in self.body}

    @property
    def body(self) -> pd.DataFrame:
        return self.mapping.body

    def keep(self, rows: np.ndarray) -> None:
        self.mapping.body = self.body[rows]

    def keep_counted(self, types: RowTypes) -> None:
        """Leave out the rows whose status or type is known not to count."""
        if not (counted := self.mapping.counted(types)).all():
            lines = listing(map(str, self.body.index[~counted]))
            report(
                self.source, [f"Left out, since they do not count by their status: line {lines}."]
            )
            self.keep(counted)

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

    def amounts(self) -> list[int]:
        """The open columns that hold numbers, or nothing, and are headed as no price or code."""
        return [
            column
            for column in self.mapping.open
            if (mostly(self.body[column], is_number) or not "".join(self.body[column].unique()))
            and not mentions(self.headers[column]) & {"price", "code"}
            and not self.mapping.headed("value|cost|wert|date|days", [column])
        ]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Shape [rows, columns], with NaN for an empty cell."""
        if self.body.empty or not columns:
            return np.empty((len(self.body), len(columns)))
        notes: list[str] = []
        names = {c: self.headers[c] for c in columns}
        cells = flags_as_numbers(self.body[list(names)])
        with side_file(self.source, self.table):
            found = parse_columns(cells, names, self.options.decimal, self.separator, notes)
        report(self.source, notes)
        return found[list(columns)].to_numpy(float)

    def key_columns(
        self, keys: Sequence[str], known: Sequence[str], amounts: Sequence[int] = ()
    ) -> list[int]:
        """The columns headed like the main file's `keys`.

        A single key may have any header. It is then the column that names the most `known`.
        """
        if given := self.mapping.given("keys"):
            return self.mapping.use("keys", given)
        if len(keys) > 1 or (keys and self.find(keys[0]) is not None):
            try:
                return self.mapping.use("keys", [self.column(key) for key in keys])
            except InputError as error:
                advice = (
                    f"Or name the columns for {', '.join(keys)} with {self.mapping.key('keys')}"
                )
                raise InputError(f"{error} {advice}=[...].") from None
        if not (others := [column for column in self.mapping.open if column not in amounts]):
            raise InputError(f"{self.source} has no column of names.")
        loose = set(map(_loosely, known))

        def fit(column: int) -> tuple[bool, int, bool, bool]:
            header = self.headers[column]
            hits = sum(_loosely(name) in loose for name in values(self.body[column]))
            is_headed = "product" in mentions(header) or role(header) == "name"
            is_product = "product" in mentions(header) and role(header) == "name"
            return is_headed and hits > 0, hits, is_product, is_headed

        return self.mapping.use("keys", [max(others, key=fit)])

    def names(self, columns: Sequence[int], known: Sequence[str]) -> np.ndarray:
        """Each row's series, spelled as in `known` where it is one of them."""
        if self.body.empty:
            return np.array([], object)
        with naming(self.source):
            codes, names = name_series(self.body, list(columns), [])
        return np.array(as_known(names, known), object)[codes]

    def drop_notes(self, keys: Sequence[int], known: Sequence[str]) -> None:
        """Leave out the rows that hold no number, and those of totals."""
        if self.body.empty:
            return
        is_known = pd.Index(self.names(keys, known)).isin(known)  # np.isin compares all pairs
        has_digits = np.any([matches(self.body[c], r".*\d") for c in self.body], 0)
        if not (kept := has_digits | is_known).all():
            lines = listing(map(str, self.body.index[~kept]))
            report(self.source, [f"Left out as notes, since they hold no number: line {lines}."])
        for column in self.body:
            total = per_value(self.body[column], lambda cell: role(cell) == "total")
            kept &= ~total | (is_known & (not names_places(self.headers[column])))
        self.keep(kept)

    def texts(self, columns: Sequence[int]) -> pd.DataFrame:
        """The columns as they were written, under their headers."""
        body = self.body[list(columns)].astype(object).rename(columns=self.headers)
        return body.map(lambda t: spelling(t) if t.startswith(EXACT) else t).reset_index(drop=True)


def names_places(header: str) -> bool:
    return bool(mentions(header) & {"place", "store"})


def check_repeats(mapping: Mapping, names: pd.Series) -> None:
    """Rows of one name add up if they are of several bins, locations, lots or accounts.

    `names` goes by line. Rows that some other column tells apart, as a date does, are asked about.
    """
    body, headers = mapping.body.loc[names.index], mapping.headers
    places = [column for column in mapping.unused if names_places(headers[column])]
    told = pd.concat([names, body[places], mapping.ignored.reindex(names.index)], axis=1)
    told = told.set_axis(range(told.shape[1]), axis=1)
    if not (twice := told.duplicated(keep=False)).any():
        return
    others = [c for c in mapping.unused if c not in places and not mostly(body[c], is_number)]
    apart = [c for c in others if not told.assign(other=body[c])[twice].duplicated().any()]
    if not apart:
        repeated = listing(names[twice].unique())
        raise InputError(f"there are duplicate rows for {repeated}. Keep one row for each.")
    why = f"tells the rows of {names[twice].iloc[0]} apart, which add up if it is ignored"
    if holds_dates(cells := body[apart[0]]) and cells[~twice].isin(cells[twice]).all():
        written = pd.Series(values(cells))
        try:
            latest = written[parse_dates(written, None).idxmax()]
        except InputError:  # as where the day cannot be told from the month
            latest = "THE LATEST DATE"
        mapping.ask(apart[0], why, "where", [latest])
    else:
        mapping.ask(apart[0], why)


@contextlib.contextmanager
def side_file(path: str, table: str) -> Iterator[None]:
    """Name the file in a complaint, and the reading keys as this file takes them."""
    try:
        with naming(path):
            yield
    except InputError as error:
        if not table:
            raise
        text = re.sub(r" \(env\.\w+ in training\)", "", str(error))
        raise type(error)(_READING_KEY.sub(rf"{current().prefix}{table}.\1", text)) from None


def as_known(names: Sequence[str], known: Sequence[str]) -> list[str]:
    """The names, spelled as in `known`, whatever their case, blanks or lost leading zeros."""
    exact = set(known)
    loose = pd.Series(list(known), [_loosely(name) for name in known], object)
    lookup = loose[~loose.index.duplicated(False) & ~loose.isin(names)].to_dict()
    return [name if name in exact else lookup.get(_loosely(name), name) for name in names]


def _loosely(name: str) -> str:
    return "/".join(part.strip().casefold().lstrip("0") for part in name.split("/"))
