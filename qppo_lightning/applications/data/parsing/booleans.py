"""Cells that say yes or no."""

import pandas as pd

from qppo_lightning.applications.data.grid import as_text, per_value, sample

_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), "1"),
    **dict.fromkeys(("false", "f", "no", "n", "falsch", "nein", "faux", "non", "falso"), "0"),
}


def flags_as_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """The grid with 1 and 0 in each column whose cells, a header aside, are such words."""
    columns = {}
    for column in cells:
        worded = [cell.lower() in _WORDS for cell in sample(cells[column]) if cell]
        if any(worded) and worded.count(False) <= max(len(worded) // 20, 1):
            numbers = per_value(cells[column], lambda cell: _WORDS.get(cell.lower(), cell), object)
            columns[column] = as_text(numbers, cells.index)
    return pd.DataFrame({column: columns.get(column, cells[column]) for column in cells})
