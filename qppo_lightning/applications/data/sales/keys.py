"""The columns of a sales file that name a series. Products or stores are never summed unasked."""

import pandas as pd

from qppo_lightning.applications.data.columns import few_words, follows, has_telling
from qppo_lightning.applications.data.grid import filled, matches, sample
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.dates import is_date
from qppo_lightning.applications.data.parsing.keys import combine
from qppo_lightning.applications.data.parsing.numbers import is_whole, mostly
from qppo_lightning.applications.data.parsing.vocabulary import mentions, role

_NO_KEY = {"measure", "quantity", "sales", "status", "cancelled"}
_DESCRIBING = {"type", "party", "unit", "pack", "money", "attribute", "place"}
_FEW_STORES = 100


def find_keys(
    layout: Layout, mapping: Mapping, given: list[str] | None, amounts: list[int]
) -> list[int]:
    """The given keys, or those that the headers and the values show."""
    if given is not None:
        # Whole numbers that keys leave out, as those of stores, are added up on purpose.
        mapping.accounted.update(c for c in layout.numeric if _repeats_codes(layout, c, amounts))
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
        if (role(layout.headers[c]) == "name" or kinds[c] - _DESCRIBING == {"name"})
        and _recurs(body[c])
    ]
    stores = [c for c in kinds if "store" in kinds[c] - {"product"} and body[c].nunique() > 1]

    def finest(columns: list[int]) -> list[int]:
        ranks = {c: (filled(body[c]).mean() > 0.9, "code" in kinds[c]) for c in columns}
        best = [c for c in columns if ranks[c] == max(ranks.values())]
        return [max(best, key=lambda c: body[c].nunique())] if len(best) > 1 else best

    keys = sorted({*finest(products), *finest(stores)})
    for key in (c for c in finest(products) if "code" not in kinds[c]):
        # Its groups, such as a family, follow a product. A column that does not may be the product.
        codes = combine([body[key]], len(body))
        named = [c for c in products if role(layout.headers[c]) == "name"]
        if rivals := [c for c in named if not follows(body[c], codes)]:
            proposed = [layout.headers[rivals[0] if c == key else c] for c in keys]
            for column in (key, rivals[0]):
                mapping.ask(column, "could name the product", "keys", proposed)
    if layout.dates is None or not repeats:
        return keys
    others = [c for c in kinds if c not in {*products, *stores} and "record" not in kinds[c]]
    others = [
        c for c in others if c in mapping.open and not has_telling(layout.headers[c], body[c])
    ]
    return _completed(layout, mapping, layout.dates, keys, others, has_amount=bool(amounts))


def _repeats_codes(layout: Layout, column: int, amounts: list[int]) -> bool:
    """Whether each of a column's few values stands on as many rows, as a store's number does."""
    if column in amounts or len(set(sample(layout.body[column]))) > _FEW_STORES:
        return False
    return bool(layout.body[column].value_counts().nunique() == 1)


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
    layout: Layout,
    mapping: Mapping,
    dates: pd.Series,
    keys: list[int],
    others: list[int],
    has_amount: bool,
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
        # Beside a product, a few words under an unknown header may as well type the row.
        chosen, unknown = sorted(found), [c for c in found if keys and c not in keys]
        unknown = [c for c in unknown if few_words(body[c]) and not mentions(layout.headers[c])]
    else:
        unknown = [c for c in others if not keys and (c not in layout.numeric or c in found)]
        chosen = keys or unknown[:1]
    for column in unknown:
        why = "may name a product or a store, or say which rows count"
        mapping.ask(column, why, "keys", [layout.headers[key] for key in chosen])
    return chosen
