"""The `env.*` settings that belong to no one field."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

from qppo_lightning.config.fields import Section, setting
from qppo_lightning.config.typed import text_lists
from qppo_lightning.errors import InputError, suggest
from qppo_lightning.io.text import list_files

MAX_HORIZON = 1_000_000
Keys = dict[str, list[str]]
"""The keys of one table, each with its values as text. `where` has a key for each column."""


@dataclass
class EnvConfig(Section):
    """Every environment."""

    prefix: ClassVar[str] = "env."
    money_keys: ClassVar[tuple[str, ...]] = ()
    """Costs and prices whose defaults cannot be right for a user's own data."""
    act_keys: ClassVar[tuple[str, ...]] = ()
    """The keys that `qppo act` takes here, if it can refuse others before it loads anything."""
    act_output: ClassVar[str | None] = None
    """The file that `qppo act` writes, unless `out` names another."""


@dataclass
class ReadOptions(EnvConfig):
    """How a data file is read. Each is detected unless it is set."""

    columns: list[str] | None = setting(None, "The columns, tickers or products to use.")
    date_column: str | None = setting(None, "The column that holds the dates.")
    date_format: str | None = setting(None, "`dmy`, `mdy`, `ymd`, or a format like `%d.%m.%Y`.")
    decimal: str | None = setting(None, "The decimal mark.", choices=(".", ","))
    separator: str | None = setting(None, "The character between cells; `tab` for a tab.")
    encoding: str | None = setting(None, "The text encoding, such as `cp1250`.")
    sheet: str | None = setting(None, "The name of the workbook's sheet.")
    keys: list[str] | None = setting(
        None, "The columns whose values name a series, joined by `/`. `[]` sums all rows of a date."
    )
    quantity: str | None = setting(
        None, "The column that holds the amount sold; `count` counts rows."
    )
    where: dict[str, list[str]] | None = setting(
        None, "The rows that count, as in `{Type: [Sale, Invoice]}`."
    )
    ignore: list[str] | None = setting(None, "Columns that mean nothing here.")
    values: str | None = setting(
        None, "What a market file holds.", choices=("prices", "returns", "percent")
    )
    periods_in: str | None = setting(
        None,
        "Whether the periods of undated sales are `rows`, `columns` or `columns_newest_first`.",
        choices=("rows", "columns", "columns_newest_first"),
    )
    empty_cells: str | None = setting(
        None, "Whether an empty cell of sales is `zero` or `unknown`.", choices=("zero", "unknown")
    )
    last_date: str | None = setting(None, "The last date with real sales, as in 2024-06-30.")
    dated_by: str | None = setting(
        None,
        "Whether a week or a month of sales carries the date of its `start` or its `end`.",
        choices=("start", "end"),
    )
    adjust_splits: bool | list[str] = setting(
        False, "Adjust prices for their likely splits: `true`, or a list of assets."
    )

    def check(self) -> None:
        super().check()
        try:
            datetime.date.fromisoformat(self.last_date or "2000-01-01")
        except ValueError:
            raise InputError(
                f"last_date must be a date like 2024-06-30, not {self.last_date}."
            ) from None


READ_KEYS = tuple(field.name for field in fields(ReadOptions))
FILE_KEYS = ("file", "in_stock", "items", "calendar", "forecast", "assets", "target")
"""The `env.*` keys that name data files, of which a run folder keeps copies."""
FORECASTS = ("auto", "smoothing", "lightgbm", "mean", "last_year")
"""What `env.forecast` may name in place of a file."""


def side_file_keys(table: str, *roles: str) -> list[str]:
    """The keys that say how a table beside the main file is read, such as `stock.on_hand`."""
    shared = ("keys", "status", "where", "ignore", "decimal", "separator", "encoding", "sheet")
    return [f"{table}.{key}" for key in (*roles, *shared)]


def keys_of_table(table: str, given: Mapping[str, Any] | None) -> Keys:
    """Those of a command's keys that begin with the table's name, without it."""
    own = {key: value for key, value in (given or {}).items() if key.startswith(f"{table}.")}
    return {key.removeprefix(f"{table}."): texts for key, texts in text_lists(own, table).items()}


@dataclass
class DataConfig(ReadOptions):
    """Every environment on your own data."""

    may_hold_out_nothing: ClassVar[bool] = True

    file: str | list[str] | None = setting(
        None, "The file of prices or sales; for prices also a list or a folder, one asset a file."
    )
    holdout: str = setting(
        "0.25", "The share or the number of rows held out, or the first held-out date."
    )

    tables: dict[str, list[str]] | None = setting(
        None, "How the other files are read. Write `env.items.KEY=VALUE`, and so for each file."
    )

    def check(self) -> None:
        super().check()
        files = [table for table in FILE_KEYS if getattr(self, table, None)]
        known = [key for key in self.act_keys if key.partition(".")[0] in files and "." in key]
        for key in (".".join(key.split(".")[:2]) for key in self.tables or ()):
            if key not in known:
                advice = suggest(key, known) if known else "It belongs to no file that is given."
                raise InputError(f"Unknown key env.{key}. {advice}")
        if not self.file:
            raise InputError(
                "This environment needs data. Set env.file to your file of prices or sales."
            )
        self.split()

    def files(self) -> list[Path]:
        """The files behind `file`."""
        return list_files(self.file or [])

    def split(self) -> float | int | datetime.date:
        """`holdout` as a share, a number of rows or a date."""
        try:
            if self.holdout.count("-") == 2:
                return datetime.date.fromisoformat(self.holdout)
            if 0 < float(self.holdout) < 1:
                return float(self.holdout)
            if (rows := float(self.holdout)).is_integer() and (
                rows > 1 or (rows == 0 and self.may_hold_out_nothing)
            ):
                return int(rows)
        except ValueError:
            pass
        raise InputError(
            "env.holdout must be a share between 0 and 1, a number of rows from 2 up, or a date "
            f"like 2024-06-30, not {self.holdout}."
        )


@dataclass
class ExternalConfig(EnvConfig):
    """`gym:ID`, `module:Class`, and environments made in Python."""

    horizon: int | None = setting(
        None, "The longest episode; unset, the environment's time limit.", least=1, most=MAX_HORIZON
    )
    kwargs: dict[str, Any] = setting(
        {}, "Arguments for `gymnasium.make`, your class or your function."
    )
    workers: int = setting(
        1, "Processes that step the copies of a Gymnasium environment.", least=1, most=1024
    )
    action_masks: bool = setting(
        True, "Obey the action masks of a Gymnasium or TorchRL environment."
    )
