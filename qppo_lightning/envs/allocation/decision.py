"""Today's trades, from the latest prices and a file of holdings (`qppo act`)."""

import copy
import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.config.environments import READ_KEYS, ReadOptions
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import convert
from qppo_lightning.data.labels import listing
from qppo_lightning.data.latest import read_latest
from qppo_lightning.data.records import Records
from qppo_lightning.data.table import Table
from qppo_lightning.envs.allocation.dynamics import Investing
from qppo_lightning.envs.allocation.market import Market, check_jumps
from qppo_lightning.envs.timeline import Chooser, output_path
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.files import write_csv
from qppo_lightning.text import find_name

CASH = "cash"
_FEWEST_ROWS, _ENOUGH_ROWS, _STALE_ROWS = 21, 250, 5
_SHARES = ("shares", "quantity", "qty", "units", "position", "holding", "holdings")
_MONEY = ("value", "market_value", "amount", "weight")
_NAMES = ("ticker", "symbol", "name", "asset")
_LEFT_OUT = "so they are neither traded nor counted: {}."
_REMARKS = {
    "unknown": f"These tickers are unknown to the policy, {_LEFT_OUT}",
    "missing_from_prices": f"These are missing from the prices, {_LEFT_OUT}",
    "stale": f"These have a stale price, empty or unchanged, {_LEFT_OUT}",
    "missing_from_holdings": "These are missing from the holdings, and taken as not held: {}.",
}


def write_trades(trained: Investing, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
    """Today is a day on which the portfolio may trade."""
    check_keys("act", given, "prices", "holdings", "out", "rule", "best", *READ_KEYS)
    out, config = output_path(given, "trades.csv", ("prices", "holdings")), trained.config
    names = list(trained.table.values)
    table, named = _latest_prices(trained, given)
    tradable = table.values.iloc[-1].notna().to_numpy()
    # Returns give no price of a share, so holdings are then amounts of money.
    prices = (
        table.values.iloc[-1] * 0 + 1 if table.holds_returns else table.values.iloc[-1]
    ).to_numpy()
    money, cash = np.zeros(len(names)), 1.0
    if "holdings" in given:
        held, in_shares = _read_holdings(convert(given["holdings"], str, "holdings"), names)
        cash = held.pop(CASH) if CASH in held and CASH not in names else 0.0
        named["unknown"] = list(dict.fromkeys([*named["unknown"], *held.index.difference(names)]))
        named["missing_from_holdings"] = [
            n for n, ok in zip(names, tradable, strict=True) if ok and n not in held
        ]
        money = np.where(tradable, held.reindex(names).fillna(0) * (prices if in_shares else 1), 0)
    if (total := money.sum() + cash) <= 0:
        raise InputError(
            f"{given['holdings']} holds nothing to trade. Add a row {CASH} with money to invest."
        )
    for key, found in named.items():
        if found:
            warnings.warn(_REMARKS[key].format(listing(found, 20)), QppoWarning, stacklevel=2)

    today = copy.copy(trained)
    today.table, today.market = table, Market(table, config)
    today.market.check_terms(slice(-1, None))
    before = torch.tensor(money / total, dtype=torch.float32)[None] if money.any() else None
    today.begin(torch.tensor([len(table.values) - 1]), 1, torch.zeros(1, dtype=torch.long), before)
    weights = today.trade(choose(today))[0].double().numpy()
    weights = weights / max(weights.sum(), 1) if config.cash else weights / weights.sum()
    fees = 0.0
    for _ in range(8):  # the fees are paid from the portfolio, which changes the trades
        trades = weights * (total - fees) - money
        fees = config.fee * np.abs(trades).sum()
    columns = {
        "weight": weights,
        "weight_before": money / total,
        "trade_value": trades,
        "price": prices,
        "shares": trades / prices,
    }
    rows = pd.DataFrame(columns, names)[tradable].round(8)
    write_csv(out, ["name", *rows], rows.itertuples())
    summary = {
        "value": total,
        "traded": np.abs(trades).sum(),
        "fees": fees,
        "cash_weight": max(1 - weights.sum(), 0),
    }
    summary = {key: round(float(value), 6) for key, value in summary.items()}
    return {
        "as_of": table.date(-1),
        "file": str(out),
        "weights": rows["weight"].to_dict(),
        **summary,
        **named,
    }


def _latest_prices(trained: Investing, given: dict[str, Any]) -> tuple[Table, dict[str, list[str]]]:
    """The policy's assets in its order. One that cannot be traded today has no last price."""
    table = read_latest(
        given, "prices", "prices", _FEWEST_ROWS, trained.config, trained.table, ragged=True
    )
    check_jumps(table, trained.config)
    names = list(trained.table.values)
    spelled = {name: name if name in names else find_name(name, names) for name in table.values}
    table = table.with_columns({name: match for name, match in spelled.items() if match})
    if table.values.empty:
        raise InputError(f"{table.source} has none of the policy's assets: {listing(names)}.")
    recent = table.prices.tail(_STALE_ROWS + 1)
    stale = list(recent.columns[recent.iloc[-1].isna() | (recent == recent.iloc[-1]).all()])
    values = table.values.reindex(columns=names)
    values.loc[values.index[-1], stale] = np.nan
    if values.iloc[-1].isna().all():
        raise InputError(f"All prices in {table.source} are stale: {listing(stale)}.")
    remarks = []
    if len(values) < min(_ENOUGH_ROWS, len(trained.training_rows)):
        remarks.append(
            f"With only {len(values)} rows, risk is poorly estimated. Give {_ENOUGH_ROWS} or more."
        )
    if (
        table.is_dated
        and trained.table.is_dated
        and values.index[-1] < trained.table.values.index[-1]
    ):
        remarks.append(
            f"The prices may be stale: they end on {table.date(-1)}, before the run's own."
        )
    for remark in remarks:
        warnings.warn(remark, QppoWarning, stacklevel=2)
    named = {
        "unknown": [name for name, match in spelled.items() if not match],
        "missing_from_prices": [name for name in names if name not in table.values],
        "stale": stale,
    }
    return dataclasses.replace(table, values=values, filled=None), named


def _read_holdings(path: str, names: list[str]) -> tuple[pd.Series, bool]:
    """What is held by name, and whether it counts shares. Cash is always money."""
    records = Records(path, (*_SHARES, *_MONEY), ReadOptions())
    column, key = records.find(*_SHARES, *_MONEY), records.find(*_NAMES)
    assert column is not None
    keys = records.key_columns([], [column]) if key is None else [key]
    index = records.one_row_each(keys, [*names, CASH])
    held = pd.Series(records.numbers([column])[:, 0], index)
    if (wrong := ~(held >= 0)).any():
        raise InputError(
            f"{path} has no amount, or a negative one, for {listing(index[wrong])}. "
            "The portfolio is long only."
        )
    return held, records.find(*_SHARES) is not None
