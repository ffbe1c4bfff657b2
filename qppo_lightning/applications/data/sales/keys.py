"""The columns of a sales file that name a series. Products or stores are never summed unasked."""

import pandas as pd

from qppo_lightning.applications.data.grid import filled, matches
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.applications.data.parsing.keys import combine
from qppo_lightning.applications.data.parsing.numbers import is_whole, mostly
from qppo_lightning.applications.data.parsing.vocabulary import mentions, role
from qppo_lightning.errors import InputError

_NO_KEY = {"measure", "quantity", "sales", "status", "cancelled"}


def find_keys(layout: Layout, given: list[str] | None, amounts: list[int]) -> list[int]:
    """The given keys, or those that the headers and the values show."""
    if given is not None:
        return [layout.column("keys", name) for name in given]
    body = layout.body
    if forecast_target(layout) is not None and (series := _headed(layout, "unique_id")):
        return series
    kinds = {c: mentions(h) for c, h in layout.headers.items() if c not in amounts}
    repeats = layout.dates is not None and not layout.dates.is_unique
    if not (repeats or amounts):  # numbers under "Item" or "Store 1" may be sales
        kinds = {c: kinds[c] for c in sorted(kinds.keys() - layout.numeric)}
    kinds = {c: kind for c, kind in kinds.items() if _could_be_key(layout, c, kind)}
    products = [c for c in kinds if "product" in kinds[c]]
    products = [c for c in products if "record" not in kinds[c]] or products  # not invoice lines
    products = products or [
        c
        for c in kinds
        if (role(layout.headers[c]) == "name" or kinds[c] == {"name"}) and _recurs(body[c])
    ]
    stores = [c for c in kinds if "store" in kinds[c] - {"product"} and body[c].nunique() > 1]

    def finest(columns: list[int]) -> list[int]:
        ranks = {c: (filled(body[c]).mean() > 0.9, "code" in kinds[c]) for c in columns}
        best = [c for c in columns if ranks[c] == max(ranks.values())]
        return [max(best, key=lambda c: body[c].nunique())] if len(best) > 1 else best

    keys = sorted({*finest(products), *finest(stores)})
    if layout.dates is None or not repeats:
        return keys
    others = [c for c in kinds if c not in {*products, *stores} and "record" not in kinds[c]]
    return _completed(layout, layout.dates, keys, others, has_amount=bool(amounts))


def forecast_target(layout: Layout) -> int | None:
    """The column `y` of the long form `unique_id, ds, y`, which forecasting libraries share."""
    named = layout.date_header.lower() == "ds" or _headed(layout, "unique_id")
    return next(iter(_headed(layout, "y")), None) if named else None


def _headed(layout: Layout, name: str) -> list[int]:
    return [column for column, header in layout.headers.items() if header.lower() == name]


def _could_be_key(layout: Layout, column: int, kinds: frozenset[str]) -> bool:
    cells = layout.body[column]
    if kinds & _NO_KEY and not {"product", "code"} <= kinds:  # StockCode is no stock
        return False
    if column in layout.numeric:
        return is_whole(cells) or "product" in kinds
    return not (mostly(cells, is_date) or matches(cells.head(20), r"\d\d?:\d\d").all())


def _recurs(cells: pd.Series) -> bool:
    return len(cells) < 20 or cells.nunique() <= len(cells) / 2


def _completed(
    layout: Layout, dates: pd.Series, keys: list[int], others: list[int], has_amount: bool
) -> list[int]:
    """The keys, and any further columns that give each date one row for each series."""
    body, rows = layout.body, len(layout.body)
    others = [c for c in others if c not in layout.numeric or has_amount or c != layout.numeric[-1]]
    others = [c for c in others if 1 < body[c].nunique() <= rows / 2]
    if not others:
        return keys
    cells, found = pd.Series(combine([dates, *(body[key] for key in keys)], rows)), list(keys)
    while others and cells.max() + 1 < rows:
        split = {c: combine([cells, body[c]], rows) for c in others if c not in found}
        # A key adds series that go on through time. A measurement scatters them.
        series = {c: combine([body[key] for key in (*found, c)], rows).max() + 1 for c in split}
        steady = [
            c
            for c in split
            if split[c].max() + 1 > max(cells.max() + 1, 0.6 * series[c] * dates.nunique())
        ]
        if not steady:
            break
        found.append(best := max(steady, key=lambda c: split[c].max()))
        cells = pd.Series(split[best])
    if cells.max() + 1 >= 0.98 * rows:
        return sorted(found)
    unknown = [c for c in others if c not in layout.numeric or c in found]
    if unknown and not keys:
        raise InputError(
            f"it is ambiguous whether {layout.names(unknown)} names a product or a store. Set "
            "keys=[...], or keys=[] to add all rows of a date up (env.keys in training)."
        )
    return keys
