"""How a table of any kind is read (`qppo inspect`)."""

import json
from typing import Any

import pandas as pd

from qppo_lightning.applications.allocation.settings import TABLE_KEYS as MARKET_KEYS
from qppo_lightning.applications.data.reading import reading
from qppo_lightning.applications.data.table import Files, read_table
from qppo_lightning.applications.replenishment.settings import TABLE_KEYS as SHOP_KEYS
from qppo_lightning.config.environments import READ_KEYS, Keys, ReadOptions, keys_of_table
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import build
from qppo_lightning.errors import InputError, suggest

_SIDE_KEYS = {kind: own for kind, own in {**SHOP_KEYS, **MARKET_KEYS}.items() if kind != "in_stock"}
_KINDS = ("prices", "demand", *_SIDE_KEYS)


def inspect_table(file: Files, kind: str | None, settings: dict[str, Any]) -> dict[str, Any]:
    """A table beside the main file takes its keys with its name before them, or without."""
    if kind is not None and kind not in _KINDS:
        raise InputError(f"kind cannot be {kind!r}. {suggest(kind, _KINDS)}")
    if kind not in _SIDE_KEYS:
        check_keys("inspect", settings, "kind", *READ_KEYS)
        with reading() as own:
            summary = read_table(file, kind, build(ReadOptions, settings)).summary()
        return {**summary, **own.shown}
    given = {f"{kind}.{key.removeprefix(f'{kind}.')}": value for key, value in settings.items()}
    check_keys("inspect", given, *_SIDE_KEYS[kind])
    if not isinstance(file, str):
        raise InputError(f"kind={kind} takes one file.")
    with reading() as own:
        rows = _side_table(file, kind, keys_of_table(kind, given))
    ends = json.loads(rows.iloc[[0, -1] * bool(len(rows))].to_json(orient="records")) or [{}, {}]
    return {
        **{"kind": kind, "rows": len(rows), "columns": list(rows), "first": ends[0]},
        **{"last": ends[1], "warnings": own.notes, "mapping": {}, "unused": [], **own.shown},
    }


def _side_table(file: str, kind: str, keys: Keys) -> pd.DataFrame:
    """Each kind imports its own reader, since some of those load torch."""
    if kind == "stock":
        from qppo_lightning.applications.replenishment.stock_file import stock_table

        stock = stock_table(file, keys)
        parts = {"arriving_": stock.arriving, "expiring_": stock.expiring}
        coming = (table.add_prefix(prefix) for prefix, table in parts.items())
        rows = pd.concat([stock.on_hand.rename("on_hand"), *coming], axis=1)
    elif kind == "open_orders":
        from qppo_lightning.applications.replenishment.open_orders import order_lines

        return order_lines(file, keys).astype({"due": str})
    elif kind == "calendar":
        from qppo_lightning.applications.replenishment.shop import calendar_table

        return calendar_table(file, keys)
    elif kind == "items":
        from qppo_lightning.applications.replenishment.terms import read_items

        rows = read_items(file, keys)
    elif kind == "forecast":
        from qppo_lightning.applications.replenishment.forecast_file import forecast_lines

        lines = forecast_lines(file, keys)
        return lines.astype(dict.fromkeys(lines.select_dtypes("datetime"), str))
    elif kind == "target":
        from qppo_lightning.applications.allocation.target import read_weights

        rows = read_weights(file, keys, []).to_frame("weight")
    elif kind == "assets":
        from qppo_lightning.applications.allocation.mandate import read_assets

        rows = read_assets(file, keys)
    else:
        from qppo_lightning.applications.data.holdings import read_holdings

        rows = read_holdings(file, [], keys).positions
    return rows.rename_axis("name").reset_index()
