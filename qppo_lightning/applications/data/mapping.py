"""Which column of a table plays which role. Any other is plainly harmless, or asked about."""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.applications.data import columns as kind_of
from qppo_lightning.applications.data.answers import Answers, distinct
from qppo_lightning.applications.data.columns import RowTypes
from qppo_lightning.applications.data.formats.cells import Grid
from qppo_lightning.applications.data.grid import first_rows, per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.applications.data.parsing.keys import plain, spelling
from qppo_lightning.applications.data.parsing.numbers import is_number
from qppo_lightning.applications.data.parsing.vocabulary import words
from qppo_lightning.applications.data.reading import current
from qppo_lightning.config.environments import READ_KEYS, Keys, ReadOptions
from qppo_lightning.errors import InputError, suggest

_TOP = 60
_OPTIONS = ("date_column", "date_format", "decimal", "separator", "encoding", "sheet", "quantity")
_LISTS = ("keys", "columns", "status")


def with_keys(options: ReadOptions, keys: Keys) -> ReadOptions:
    """The options, with those that a table's `keys` set."""
    own: dict[str, Any] = {key: keys[key][0] for key in _OPTIONS if keys.get(key)}
    own.update({"keys": keys["keys"]} if "keys" in keys else {})
    return ReadOptions(**{**{key: getattr(options, key) for key in READ_KEYS}, **own})


class Mapping:
    """`table` begins the keys that reach this one, as in `stock.on_hand`. The main file has none.

    A key that was typed before holds again for any file with the columns that it names. A file that
    a run keeps was settled when it trained, and is read without a question.
    """

    def __init__(self, table: str, source: str, grid: Grid, typed: Keys, top: int = _TOP) -> None:
        self.table, self.source, self.reading = table, source, current()
        self.is_settled = self.reading.is_settled
        self.answers = Answers(self.reading.answers.setdefault(table, {}))
        self.typed, self.roles = typed, dict[str, list[int]]()
        self.headers, self.body, self.ignored = dict[int, str](), pd.DataFrame(), pd.DataFrame()
        self.accounted, self._ignored_headers = set[int](), list[str]()
        rows = (
            [row for _, row in _header_rows(grid.cells, top)] if typed or self.answers.kept else []
        )
        self.keys = self.answers.with_earlier(typed, rows)
        self.reading.shown = {"encoding": grid.encoding}

    def select(
        self, cells: pd.DataFrame, notes: list[str], apart: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The rows that `where` keeps, without the columns to `ignore` and those `apart`."""
        if not (self.where or self.keys["ignore"] or apart):
            return cells
        places: dict[str, tuple[int, int, str]] = {}
        for line, row in _header_rows(cells, _TOP):
            for column, cell in zip(cells, row, strict=True):
                places.setdefault(plain(cell), (line, column, spelling(cell)))
        for name, wanted in self.where.items():
            if plain(name) not in places:
                known = [header for _, _, header in places.values()]
                raise InputError(
                    f"{self.key('where')}: {name} is no column. {suggest(name, known)}"
                )
            line, column, header = places[plain(name)]
            below = cells.index > line
            kept = self._wanted(header, cells[column][below], wanted, f"where.{name}" in self.typed)
            if not kept.all():
                others = listing(kind_of.values(cells[column][below][~kept]))
                notes.append(
                    f"`where` leaves out {(~kept).sum():,} rows with the {header} {others}."
                )
            cells = cells[np.concatenate([np.ones((~below).sum(), bool), kept])]
            self.accounted.add(column)
        names = distinct(map(plain, [*self.keys["ignore"], *apart]))
        found = [places[name] for name in names if name in places]
        self.ignored = cells[[column for _, column, _ in found]]
        self._ignored_headers = [header for _, _, header in found]
        if self.ignored.shape[1] == cells.shape[1]:
            raise InputError(f"{self.key('ignore')} leaves no column.")
        return cells.drop(columns=self.ignored.columns) if found else cells

    def _wanted(self, header: str, cells: pd.Series, wanted: list[str], typed: bool) -> np.ndarray:
        """An earlier answer does not speak for a value that its file did not have."""
        values, listed = kind_of.values(cells), set(map(plain, wanted))
        others = [value for value in values if plain(value) not in listed]
        seen = self.answers.seen(header)
        if typed:
            for value in (own for own in wanted if plain(own) not in map(plain, values)):
                if near := difflib.get_close_matches(value, others[:1_000], 1, 0.75):
                    raise InputError(f"no row has the {header} {value}. Did you mean {near[0]}?")
            self.answers.remember(header, kind_of.few_words(cells))
        elif seen and (new := [v for v in others if v not in seen and not kind_of.is_telling(v)]):
            self.doubt(header, cells, f"is new with {listing(new)}", "where", wanted)
        return per_value(cells, lambda cell: plain(cell) in listed)

    @property
    def where(self) -> Keys:
        return {key[6:]: own for key, own in self.keys.items() if key.startswith("where.")}

    def key(self, name: str) -> str:
        """A key as it is typed in this command."""
        return self.reading.prefix + ".".join(filter(None, (self.table, name)))

    def begin(self, headers: dict[int, str], body: pd.DataFrame) -> None:
        """The table, once its header has been found."""
        self.headers, self.body = headers, body

    def given(self, role: str) -> list[int]:
        """The columns that a key names for this role."""
        by_name = {plain(header): column for column, header in reversed(self.headers.items())}
        for name in self.keys.get(role, ()):
            if plain(name) not in by_name:
                hint = suggest(name, filter(None, self.headers.values()))
                raise InputError(f"{self.key(role)}: {name!r} is no column. {hint}")
        return [by_name[plain(name)] for name in self.keys.get(role, ())]

    def use(self, role: str, columns: Iterable[int]) -> list[int]:
        self.accounted.update(chosen := list(columns))
        self.roles.setdefault(role, []).extend(chosen)
        return chosen

    @property
    def unused(self) -> list[int]:
        used = {column for columns in self.roles.values() for column in columns}
        return [column for column in self.headers if column not in used]

    @property
    def open(self) -> list[int]:
        """The columns that are yet to be accounted for."""
        return [column for column in self.headers if column not in self.accounted]

    def headed(self, pattern: str, among: Iterable[int] | None = None) -> list[int]:
        """The open columns in whose header some word begins with a regular expression."""
        columns = self.open if among is None else among
        return [c for c in columns if re.search(rf"\b(?:{pattern})", words(self.headers[c]))]

    def pick(self, role: str, *ranks: Sequence[int], last_resort: Sequence[int] = ()) -> list[int]:
        """The role's columns as typed, or else the one column of the first rank that has any.

        Where that rank has several, or there is only the `last_resort`, the first is proposed.
        """
        rivals = next(filter(None, ranks), [])
        if not (chosen := self.given(role)):
            chosen = list((rivals or last_resort)[:1])
            in_packs = chosen and kind_of.names_packs(self.headers[chosen[0]])
            if chosen and (len(rivals) != 1 or in_packs):
                why = "may count packs" if in_packs else f"could be `{role}`"
                for column in rivals or chosen:
                    self.ask(column, why, role, self.headers[chosen[0]])
        self.accounted.update(rivals)
        return self.use(role, chosen)

    def counted(self, types: RowTypes, series: np.ndarray | None = None) -> np.ndarray:
        """The rows that count, by the columns that type them. A value not known is asked about.

        A column that only tells the `series` apart, as a product's type does, raises no doubt.
        """
        counted, named = np.ones(len(self.body), bool), self.given("status")
        for column in self.open:
            header, cells = self.headers[column], self.body[column]
            is_headed = column in named or kind_of.heads_types(header)
            if not (is_headed or kind_of.has_telling(header, cells)) or kind_of.holds_dates(cells):
                continue
            self.use("status", [column])
            values = kind_of.values(cells)
            good = [value for value in values if kind_of.says(value, types.counted)]
            bad = [v for v in values if v not in good and kind_of.says(v, types.left_out)]
            rest = [value for value in values if value not in {*bad, kind_of.BLANK}]
            if len(rest) > len(good) and (bad or not kind_of.follows(cells, series)):
                proposed = good if good and is_headed else [v for v in values if v not in bad]
                key = "ignore" if len(proposed) == len(values) else "where"
                self.ask(column, "may say which rows count", key, proposed)
            if bad and (is_headed or len(rest) == len(good)):
                counted &= ~per_value(cells, lambda cell, bad=bad: spelling(cell) in bad)  # type: ignore[misc]
        return counted

    def finish(
        self, is_harmless: Callable[[int], bool] | None = None, series: np.ndarray | None = None
    ) -> None:
        """Ask about every column that is left, unless it is harmless here or anywhere."""
        for column in self.open:
            if not (is_harmless and is_harmless(column)) and (
                why := kind_of.doubt(self.headers[column], self.body[column], series)
            ):
                self.ask(column, why)
        roles = {role: [self.headers[c] for c in own] for role, own in self.roles.items() if own}
        self.reading.shown.update(
            mapping={r: own if r in _LISTS or own[1:] else own[0] for r, own in roles.items()},
            unused=[*filter(None, map(self.headers.get, self.unused)), *self._ignored_headers],
        )

    def ask(self, column: int, why: str, key: str = "ignore", value: Any = None) -> None:
        self.accounted.add(column)
        header, cells = self.headers[column], self.body[column]
        seen = self.answers.seen(header)
        if self.is_settled:
            self.answers.remember(header, kind_of.few_words(cells))
        elif seen is None or (seen and not set(kind_of.few_words(cells)) <= set(seen)):
            self.doubt(header, cells, why, key, value)

    def doubt(self, header: str, cells: pd.Series, why: str, key: str, value: Any) -> None:
        """Show the column in the question, and propose the `value` of a `key` for it."""
        line = f"  {header} ({listing(kind_of.values(cells), 6)}) {why}."
        self.reading.doubts.setdefault(self.source, []).append(line)
        name, proposed = self.key(key).removeprefix(self.reading.prefix), self.reading.proposed
        if key == "ignore":
            value = distinct([*proposed.get(name, self.typed.get(key, ())), header])
        elif key == "where":
            others = {n: own for n, own in self.where.items() if plain(n) != plain(header)}
            value = {**others, **proposed.get(name, {}), header: value}
        proposed[name] = value


def _header_rows(cells: pd.DataFrame, top: int) -> list[tuple[int, tuple[str, ...]]]:
    """The first row, and others that hold no data. Many dates in a row head periods."""
    places = [
        place
        for place, row in enumerate(first_rows(cells.iloc[:, :_TOP], top))
        if not (place and (any(map(is_number, row)) or 0 < sum(map(is_date, row)) < 4))
    ]
    rows = first_rows(cells, places[-1] + 1)
    return [(cells.index[place], rows[place]) for place in places]
