"""What a column's header and values show of it, whatever table it stands in."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.grid import sample
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.applications.data.parsing.keys import spelling
from qppo_lightning.applications.data.parsing.numbers import is_missing, is_number, mostly, roughly
from qppo_lightning.applications.data.parsing.vocabulary import (
    CURRENCIES,
    fold,
    mentions,
    role,
    words,
)

BLANK = spelling("")
UNDONE = r"(order )?(cancel|void|refund|return|storn|retoure|annul).*"
NO_SALE = r"(purchase|transfer|forecast|budget|(\w+ )?adj(ust|mt))\w*\.?"
UNFIT = r"damaged|quarantined?|blocked|expired|scrap(ped)?|rejected|in transit"
_TELLING = rf"{UNDONE}|{NO_SALE}|{UNFIT}|draft|closed|short|buy|sell"
_FEW = 12
_PIECES = r"pcs?\.?|pieces?|ea|each|units?|stk?\.?|stuck|shares?|\(blank\)"
_NAMES = {"code", "product", "store", "record", "name", "attribute", "place", "event"}


class RowTypes(NamedTuple):
    """The values that are known in a column which types a row. Each is a regular expression."""

    counted: str
    left_out: str


SALES_ROWS = RowTypes(
    counted=r"sales?( order| invoice)?|sold|demand|actuals?|order|invoiced?|paid|completed?|shipped"
    rf"|delivered|fulfilled|partially (paid|refunded|fulfilled)|ok|{UNDONE}",
    left_out=NO_SALE,
)
"""An undone sale stays for now, since its sign decides what becomes of it."""


def says(value: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, fold(value).replace("_", " ")))


def values(cells: pd.Series) -> list[str]:
    """The distinct ones, in the order of their first rows."""
    return list(dict.fromkeys(map(spelling, cells.unique().tolist())))


def few_words(cells: pd.Series) -> list[str]:
    """The values of a column of text that has only a few, and else none."""
    if len(set(sample(cells))) > _FEW or holds_dates(cells):
        return []
    found = values(cells)
    return found if len(found) <= 2 * _FEW and not mostly(cells, is_number) else []


def holds_dates(cells: pd.Series) -> bool:
    return mostly(cells, lambda cell: not is_number(cell) and is_date(cell))


def follows(cells: pd.Series, series: np.ndarray | None) -> bool:
    """Whether all rows of each series have one value, which then describes the series."""
    if series is None or not len(series):
        return False
    codes, last = pd.factorize(cells)[0], np.zeros(series.max() + 1, np.int64)
    last[series] = codes
    return bool((last[series] == codes).all())


def is_telling(value: str) -> bool:
    """Whether a value, under any header, sets its row apart from those that a table is about."""
    return says(value, _TELLING)


def has_telling(header: str, cells: pd.Series) -> bool:
    return not mentions(header) & {"product", "name"} and any(map(is_telling, few_words(cells)))


def heads_types(header: str) -> bool:
    """The type of a payment or of a customer is not that of the row."""
    kinds = mentions(header)
    return bool(kinds & {"status", "type"}) and not {"type", "party"} <= kinds


def names_packs(header: str) -> bool:
    return "pack" in mentions(header)


def names_currencies(header: str, cells: pd.Series) -> bool:
    """Whether a column gives its rows more than one currency."""
    found = set(few_words(cells)) - {BLANK}
    return len(found) > 1 and ("currency" in words(header) or found <= {*CURRENCIES, "GBp", "GBX"})


def doubt(header: str, cells: pd.Series, series: np.ndarray | None) -> str | None:
    """Why a column without a role could change what a row means, if it could."""
    kinds = mentions(header)
    if mostly(cells, is_number):
        is_amount = "quantity" in kinds or any(map(is_telling, words(header).split()))
        is_label = role(header) == "counter" or header.lower() in ("", "#", "index")
        if is_label or "price" in kinds or (kinds & {*_NAMES, "money"} and not is_amount):
            return None
        numbers = roughly(pd.DataFrame({0: cells.unique()[:_FEW].tolist()}))[0]
        return "could be an amount" if numbers.any() and not follows(cells, series) else None
    if "unit" in kinds:
        plain = all(says(value, _PIECES) or is_missing(value) for value in values(cells))
        return None if plain or follows(cells, series) else "may give another unit"
    if kinds & {*_NAMES, "party"} or role(header) == "name" or len(few := few_words(cells)) < 2:
        return None
    are_codes = len(few) == len(cells) and all(re.search(r"\d", value) for value in few)
    return None if are_codes or follows(cells, series) else "may say which rows count"
