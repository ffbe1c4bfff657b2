"""Which columns of a layout are the series: one for each asset or product."""

from __future__ import annotations

from collections import defaultdict

import pandas as pd

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.data.layout import Layout
from qppo_lightning.data.numbers import parse_columns
from qppo_lightning.data.vocabulary import FIELD_ROLES, PRICE_ROLES, role, split_field
from qppo_lightning.errors import InputError, suggest

_QUANTITY_ROLES = ("quantity", "sales")


def guess_kind(layout: Layout) -> str:
    roles = {role(layout.headers[column]) for column in layout.numeric}
    return (
        "demand" if roles & set(_QUANTITY_ROLES) and not roles & {"adjusted", "close"} else "prices"
    )


def read_series(
    layout: Layout, kind: str, options: ReadOptions, separator: str | None, notes: list[str]
) -> dict[str, pd.Series]:
    """Each series by name, indexed by line number."""
    wanted = options.columns or []
    key = _key_column(layout, kind)
    numeric = [column for column in layout.numeric if column != key]
    names = {column: layout.headers[column] for column in numeric}
    if asked := {column: name for column, name in names.items() if name in wanted}:
        names = {column: layout.assets.get(column, name) for column, name in asked.items()}
        wanted = [name for name in wanted if name not in asked.values()] or (
            wanted if key is None and not layout.assets else []
        )
    else:
        names = _price_columns(names, layout.assets) if kind == "prices" else _quantities(names)
    if not names:
        raise InputError("no column holds closing prices. Name the one to use with columns=[...].")
    if not options.columns:
        _note_unused(layout, {*names, key}, notes)

    if key is None:
        if len(set(names.values())) < len(names):
            raise InputError(f"two columns share a name: {', '.join(names.values())}. Rename one.")
        columns = {name: column for column, name in names.items()}
        names = {columns[name]: name for name in _select(list(columns), wanted, layout)}
    elif len(names) > 1:
        raise InputError(
            f"it is ambiguous which of {', '.join(names.values())} holds the {kind}. "
            "Name it with columns=[...] (env.columns in training)."
        )
    values = parse_columns(layout.body, names, options.decimal, separator, notes)
    if key is None:
        return {name: values[column] for column, name in names.items()}
    labels = layout.body[key]
    if (labels == "").any():
        raise InputError(
            f"line {(labels == '').idxmax()} has no {layout.headers[key]}. Fill it in."
        )
    groups = dict(iter(values.iloc[:, 0].groupby(labels, sort=False)))
    return {name: groups[name] for name in _select(list(groups), wanted, layout)}


def _note_unused(layout: Layout, used: set[int | None], notes: list[str]) -> None:
    """A quote's other fields go without saying. Any other column is named."""

    def is_field(header: str) -> bool:
        return role(header) in FIELD_ROLES or split_field(header) is not None

    quoted = any(is_field(header) for column, header in layout.headers.items() if column in used)
    unused = [
        h for c, h in layout.headers.items() if c not in used and not (quoted and is_field(h))
    ]
    if unused:
        notes.append(f"Columns left out: {', '.join(unused)}; `columns` chooses among numbers.")


def _key_column(layout: Layout, kind: str) -> int | None:
    """In a long table, the column that says which asset or product a row is about."""
    body = layout.body
    for column in body:
        if role(layout.headers[column]) == "name" and not layout.assets:
            # Numbers under "Fund" or "Item" are labels only if they are whole and repeat.
            codes = body[column].str.isdigit().all() and body[column].nunique() <= len(body) / 2
            if column not in layout.numeric or (codes and len(layout.numeric) > 1):
                return column
    if layout.dates is None or not layout.dates.duplicated().any():
        return None
    for column in body.columns.difference(layout.numeric):
        pairs = pd.DataFrame({"date": layout.dates, "key": body[column]})
        repeats = body[column].nunique() * 5 <= len(body)
        is_clock = body[column].str.match(r"\d+:\d\d").any()
        # For sales, only a full grid of days and labels is taken for products.
        is_grid = kind == "prices" or len(body) == layout.dates.nunique() * body[column].nunique()
        if repeats and is_grid and not is_clock and pairs.duplicated().mean() < 0.05:
            return column
    return None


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
            best = [
                c for c in ranked if headers[c] == headers[ranked[0]]
            ]  # twins are refused later
            chosen.update({column: asset or headers[column] for column in best})
        elif asset and not assets:  # "High Yield" and "Low Yield" are names, not fields
            chosen.update({column: headers[column] for column in plain or roles})
    return dict(sorted(chosen.items()))


def _could_be_ticker(header: str) -> bool:
    return role(header) in PRICE_ROLES or (header.isupper() and len(header) <= 4)


def _quantities(headers: dict[int, str]) -> dict[int, str]:
    for wanted in _QUANTITY_ROLES:
        if found := {column: name for column, name in headers.items() if role(name) == wanted}:
            return found
    others = ("total", *PRICE_ROLES)
    return {c: name for c, name in headers.items() if role(name) not in others} or headers


def _select(available: list[str], wanted: list[str], layout: Layout) -> list[str]:
    for name in wanted:
        if name not in available:
            known = {*available, *(layout.headers[column] for column in layout.numeric)}
            raise InputError(
                f"columns names {name!r}, which has no numbers here. {suggest(name, known)}"
            )
    return list(dict.fromkeys(wanted)) or available
