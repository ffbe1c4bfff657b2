"""Which rows of a log are sales, and with what sign."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.columns import UNDONE, says
from qppo_lightning.applications.data.grid import filled, per_value, sample
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.numbers import is_missing
from qppo_lightning.applications.data.parsing.vocabulary import mentions
from qppo_lightning.errors import InputError

_NO = ("0", "no", "n", "false", "nein", "non")


def as_sold(
    values: pd.DataFrame, layout: Layout, mapping: Mapping, notes: list[str]
) -> pd.DataFrame:
    """Sales as positive amounts. A row that is marked as undone is zero, or else negative."""
    positive = np.count_nonzero(values > 0)
    if np.count_nonzero(values < 0) > positive:
        if positive and not (mapping.roles.get("status") or mapping.where):
            raise InputError(
                "most amounts are negative, as a ledger writes sales, and no column says whether "
                f"the others are returns or purchases. Keep the sales with {mapping.key('where')}="
                "{COLUMN: [VALUE, ...]}, or remove the other rows."
            )
        notes.append("Sales are written as negative amounts, and are read as positive ones.")
        values = 0 - values
    statuses = list(mapping.roles.get("status", ()))
    for column in [*statuses, *mapping.open]:
        cells = layout.body[column]
        if column in statuses:
            undone = per_value(cells, lambda cell: says(cell, UNDONE))
        elif _marks_undone(layout, column):
            undone = filled(cells) & ~per_value(cells, lambda t: is_missing(t) or t.lower() in _NO)
            if undone.mean() > 0.5:  # as a date by which goods can be returned does
                mapping.ask(column, "would mark most rows as cancelled or returned")
            mapping.use("status", [column])
        else:
            continue
        if (undone := undone & (values > 0).any(axis=1).to_numpy()).any():
            notes.append(
                f"{undone.sum():,} rows that {layout.headers[column]} marks as cancelled or "
                "returned are left out."
            )
            values = values.mul(~undone, axis=0)
    return values


def _marks_undone(layout: Layout, column: int) -> bool:
    """A column like `Cancelled at` or `is_return`, and no amount like `Units returned`."""
    return "cancelled" in mentions(layout.headers[column]) and (
        column not in layout.numeric or set(sample(layout.body[column])) <= {"0", "1"}
    )
