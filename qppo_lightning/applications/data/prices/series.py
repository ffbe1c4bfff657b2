"""Which columns of a layout are the series: one for each asset."""

from collections import defaultdict

import pandas as pd

from qppo_lightning.applications.data.columns import RowTypes, names_currencies
from qppo_lightning.applications.data.grid import filled, first_rows, matches
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.applications.data.mapping import Mapping
from qppo_lightning.applications.data.parsing.keys import combine, name_series, select
from qppo_lightning.applications.data.parsing.numbers import (
    is_number,
    mostly,
    parse_columns,
    roughly,
)
from qppo_lightning.applications.data.parsing.vocabulary import (
    FIELD_ROLES,
    PRICE_ROLES,
    mentions,
    role,
    split_field,
)
from qppo_lightning.applications.data.prices.quotes import (
    FEWEST_ROWS,
    closing_column,
    flat_bars,
    not_prices,
    repeated_columns,
)
from qppo_lightning.applications.data.sales.keys import forecast_target
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import find_name

_QUANTITY_ROLES = ("quantity", "sales")
_JUDGED_ROWS = 500
_PRICE_ROWS = RowTypes(counted="actual|close|final|ok", left_out="(?!)")


def guess_kind(layout: Layout, options: ReadOptions) -> str:
    """`demand` or `prices`, by the keys that were set or else by the headers."""
    if options.quantity or options.periods_in or options.values:
        return "demand" if options.quantity or not options.values else "prices"
    headers = layout.headers.values()
    if (roles := set(map(role, headers))) & {"adjusted", "close", "last"}:
        return "prices"
    sold = forecast_target(layout) is not None or any(
        mentions(layout.headers[c]) & set(_QUANTITY_ROLES) or role(layout.headers[c]) == "revenue"
        for c in layout.numeric
    )
    goods = "price" not in roles and any(mentions(h) & {"product", "store"} for h in headers)
    top = {cell for row in first_rows(layout.body[layout.numeric], 100) for cell in row if cell}
    counts = "0" in top and all(map(str.isdigit, top))
    return "demand" if sold or goods or counts or not layout.numeric else "prices"


def read_series(
    layout: Layout,
    mapping: Mapping,
    options: ReadOptions,
    separator: str | None,
    notes: list[str],
) -> dict[str, pd.Series]:
    """Each series by name, indexed by line number."""
    wanted = options.columns or []
    keys = [layout.column("keys", name) for name in options.keys or []]
    if options.keys is None:
        keys = _key_column(layout) if layout.assets_in is None else [layout.assets_in]
    names = {column: layout.headers[column] for column in layout.numeric if column not in keys}
    typed = {find_name(name, names.values()) or name: name for name in wanted}
    if asked := {column: name for column, name in names.items() if name in typed}:
        names = {column: layout.assets.get(column, name) for column, name in asked.items()}
        wanted = [name for name in typed if name not in asked.values()] or (
            list(typed) if not keys and not layout.assets else []
        )
    elif not layout.assets:
        names = _assets_by_values(layout, names, keys)
    else:
        names = _price_columns(names, layout.assets)
    if not names:
        raise InputError("no column holds closing prices. Name the one to use with columns=[...].")
    if not options.columns:
        _note_unused(layout, {*names, *keys}, notes)

    if not keys:
        if len(set(names.values())) < len(names):
            raise InputError(f"two columns share a name: {', '.join(names.values())}. Rename one.")
        pairs = list(names.items())
        names = dict(pairs[index] for index in select(list(names.values()), wanted))
    elif len(names) > 1:
        raise InputError(
            f"it is ambiguous which of {', '.join(names.values())} holds the prices. "
            "Name it with columns=[...] (env.columns in training)."
        )
    _account(layout, mapping, list(names), keys)
    values = parse_columns(layout.body, names, options.decimal, separator, notes)
    if not keys:
        return {name: values[column] for column, name in names.items()}
    if not (given := filled(layout.body[keys[0]])).all():
        line = layout.body.index[given.argmin()]
        raise InputError(f"line {line} has no {layout.headers[keys[0]]}. Fill it in.")
    codes, labels = name_series(layout.body, keys, notes)
    groups = values.iloc[:, 0].groupby(codes)
    return {labels[code]: groups.get_group(code) for code in select(labels, wanted)}


def _account(layout: Layout, mapping: Mapping, prices: list[int], keys: list[int]) -> None:
    """Other numbers are a quote's fields or no prices. Other text may say what a price is."""
    layout.begin(mapping)
    mapping.use("keys", keys)
    mapping.use("columns", prices)
    mapping.accounted.update(layout.numeric)
    series = combine([layout.body[key] for key in keys], len(layout.body))
    for column in mapping.open:
        if names_currencies(layout.headers[column], layout.body[column]):
            mapping.ask(column, "gives the prices several currencies, which are not converted")
    layout.ask_about_dates(mapping, series)
    mapping.counted(_PRICE_ROWS, series)  # it leaves none out unasked
    mapping.finish(lambda column: mostly(layout.body[column], is_number), series)


def _assets_by_values(layout: Layout, headers: dict[int, str], keys: list[int]) -> dict[int, str]:
    """The price columns by name, corrected by what the numbers show."""
    by_name = _price_columns(headers, {})
    if any(name != headers[column] for column, name in by_name.items()):
        return by_name  # headers like AAPL.Close
    roles = {column: role(header) for column, header in headers.items()}
    ranked = [column for wanted in PRICE_ROLES for column in roles if roles[column] == wanted]
    if ranked and roles[ranked[0]] != "price" and list(roles.values()).count("quote") >= 2:
        return {c: headers[c] for c in ranked if headers[c] == headers[ranked[0]]}
    if len(by_name) == 1:
        return by_name
    rows = layout.body.head(20_000)
    rows = rows[combine([rows[key] for key in keys], len(rows)) == 0]
    flat = flat_bars(rows[list(headers)])
    unnamed = all(header.startswith("column_") for header in headers.values())
    if (~flat).sum() >= FEWEST_ROWS:
        rows = rows[~flat]
    elif unnamed and flat.sum() >= FEWEST_ROWS:
        last = repeated_columns(rows[list(headers)][flat])[-1]
        return {last: headers[last]}
    rows = rows.head(_JUDGED_ROWS)
    if layout.dates is not None and layout.dates[rows.index[0]] > layout.dates[rows.index[-1]]:
        rows = rows[::-1]
    values = roughly(rows[list(headers)])
    if (close := closing_column(values, headers)) is not None:
        close = ranked[0] if ranked else close
        return {close: headers[close]}
    others = {*not_prices(values), *(c for c in headers if "count" in mentions(headers[c]))}
    return {column: name for column, name in by_name.items() if column not in others}


def _note_unused(layout: Layout, used: set[int], notes: list[str]) -> None:
    """A quote's other fields go without saying. Any other column is named."""

    def is_field(header: str) -> bool:
        return role(header) in FIELD_ROLES or split_field(header) is not None

    quoted = any(is_field(header) for column, header in layout.headers.items() if column in used)
    unused = [
        h for c, h in layout.headers.items() if c not in used and not (quoted and is_field(h))
    ]
    if unused:
        notes.append(f"Columns left out: {', '.join(unused)}; `columns` chooses among numbers.")


def _key_column(layout: Layout) -> list[int]:
    """In a long table, the column that says which asset a row is about."""
    body, named = layout.body, []
    for column in body:
        if role(layout.headers[column]) == "name" and not layout.assets:
            # Numbers under "Fund" or "Item" are labels only if they are whole and repeat.
            codes = body[column].str.isdigit().all() and body[column].nunique() <= len(body) / 2
            if column not in layout.numeric or (codes and len(layout.numeric) > 1):
                named.append(column)
    if named:
        return [_asset_names(layout, named)]
    if layout.dates is None or not layout.dates.duplicated().any():
        return []
    codes = [c for c in layout.numeric[:-1] if matches(body[c], r"\d+$").all()]
    for column in [*body.columns.difference(layout.numeric), *codes]:
        pairs = pd.DataFrame({"date": layout.dates, "key": body[column]})
        repeats = body[column].nunique() * 5 <= len(body)
        is_clock = body[column].str.match(r"\d+:\d\d").any()
        if repeats and not is_clock and pairs.duplicated().mean() < 0.05:
            return [column]
    return []


def _asset_names(layout: Layout, named: list[int]) -> int:
    """Of several, the first whose names have one row on each date, and more than one in all."""
    if len(named) > 1 and layout.dates is not None:
        for column in named:
            cells = layout.body[column]
            if (
                not cells.is_unique
                and combine([layout.dates, cells], len(cells)).max() == len(cells) - 1
            ):
                return column
    return named[0]


def _price_columns(headers: dict[int, str], assets: dict[int, str]) -> dict[int, str]:
    """For each asset its best price field; where there are no fields, every column."""
    fields: dict[str, dict[int, str | None]] = defaultdict(dict)
    for column, header in headers.items():
        asset, field = assets.get(column, ""), header
        if not asset and role(header) not in FIELD_ROLES:
            asset, field = split_field(header) or (header, "")
        fields[asset][column] = role(field)
    # Close beside Open is one asset's quote. LOW or MAX among other names is a ticker.
    unnamed = fields.get("", {})
    if set(unnamed.values()) & set(PRICE_ROLES) and len(unnamed) > len(headers) / 2:
        fields = {"": unnamed}
    elif len(fields) > 1 or len(unnamed) == 1:
        fields.pop("", None)
        fields.update({headers[c]: {c: None} for c in unnamed if _could_be_ticker(headers[c])})
    chosen = {}
    for asset, roles in fields.items():
        ranked = [c for wanted in PRICE_ROLES for c, found in roles.items() if found == wanted]
        plain = [column for column, found in roles.items() if found is None]
        if ranked and (assets or not asset or len(roles) > 1):
            # A header that comes twice is refused later.
            best = [c for c in ranked if headers[c] == headers[ranked[0]]]
            chosen.update({column: asset or headers[column] for column in best})
        elif asset and not assets:  # "High Yield" and "Low Yield" are names, not fields
            chosen.update({column: headers[column] for column in plain or roles})
    return dict(sorted(chosen.items()))


def _could_be_ticker(header: str) -> bool:
    return role(header) in PRICE_ROLES or (header.isupper() and len(header) <= 4)
