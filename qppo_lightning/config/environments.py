"""The `env.*` settings that belong to no one field."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, ClassVar

from qppo_lightning.config.fields import Section, setting
from qppo_lightning.errors import InputError

MAX_HORIZON = 1_000_000


@dataclass
class EnvConfig(Section):
    """Every environment."""

    prefix: ClassVar[str] = "env."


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


READ_KEYS = tuple(ReadOptions.__dataclass_fields__)


@dataclass
class HistoryConfig(ReadOptions):
    """`portfolio_history` and `inventory_history`."""

    file: str | None = setting(None, "The CSV, TSV or xlsx file of prices or sales.")
    holdout: str = setting("0.25", "The share of rows held out, or the first held-out date.")
    block: int = setting(14, "Rows in a bootstrap block; whole weeks for daily sales.", least=1)

    def check(self) -> None:
        super().check()
        if not self.file:
            raise InputError("This environment needs data. Set env.file to your CSV or xlsx file.")
        self.split()

    def split(self) -> float | datetime.date:
        """`holdout` as a share or a date."""
        try:
            if self.holdout.count("-") == 2:
                return datetime.date.fromisoformat(self.holdout)
            if 0 < float(self.holdout) < 1:
                return float(self.holdout)
        except ValueError:
            pass
        raise InputError(
            "env.holdout must be a share between 0 and 1 or a date like 2024-06-30, "
            f"not {self.holdout}."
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
