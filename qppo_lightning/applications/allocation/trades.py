"""Today's trades, from the latest prices and a file of holdings (`qppo act`)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.allocation.checks import check_mandate, check_prices, check_values
from qppo_lightning.applications.allocation.market import Market, check_jumps
from qppo_lightning.applications.allocation.rounding import accepted_trades
from qppo_lightning.applications.data.broker_words import names_cash
from qppo_lightning.applications.data.holdings import Holdings, read_holdings
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.latest import (
    Flags,
    read_latest,
    side_file_options,
    warn_if_stale,
)
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.historical import Decision
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import amounts, convert
from qppo_lightning.errors import InputError, warn
from qppo_lightning.text import find_name, number

_FEWEST_ROWS, _ENOUGH_ROWS, _STALE_ROWS = 21, 250, 5
Rebalance = Callable[[Market, torch.Tensor | None], torch.Tensor]
"""From the latest market and the weights held, [1, assets] or none, to those after trading."""
_LEFT_OUT = "so they are neither traded nor counted: {}."
_REMARKS = {
    "unknown": f"These tickers are unknown to the policy, {_LEFT_OUT}",
    "missing_from_prices": f"These are missing from the prices, {_LEFT_OUT}",
    "stale": f"These have a stale price, empty, zero or unchanged, {_LEFT_OUT}",
    "missing_from_holdings": "These are missing from the holdings, and taken as not held: {}.",
}


def write_trades(
    trained: Market, training_rows: range, given: dict[str, Any], rebalance: Rebalance
) -> dict[str, Any]:
    """Today is a day on which the portfolio may trade."""
    check_keys("act", given, *trained.config.act_keys)
    out = given.get("out")
    assets = convert(given.get("assets", trained.config.assets), str | None, "assets")
    config = dataclasses.replace(trained.config, assets=assets)
    table, named, cash_funds = _latest_prices(trained, given)
    if (count := len(table.values)) < min(_ENOUGH_ROWS, len(training_rows)):
        warn(f"With only {count} rows, risk is poorly estimated. Give {_ENOUGH_ROWS} or more.")
    warn_if_stale(table, trained.table, "prices")
    market, flags = Market(table, config), Flags()
    names, tradable = list(table.values), market.listed[-1]
    unpriced = listing(name for name in table.values.columns[~tradable] if name not in cash_funds)
    remedy = f"Give today's prices of {unpriced}, or train again with"
    market.check_terms(slice(-1, None), remedy)
    check_prices(table, trained.table, flags)

    # Returns give no price of a share, so holdings are then amounts of money.
    last = table.values.iloc[-1]
    prices = (last * 0 + 1 if table.holds_returns else last).to_numpy()
    held = _holdings(given, [name for name in names if name not in cash_funds], cash_funds)
    values = _values(held.positions, last, table.holds_returns, flags)
    money = np.where(tradable, values.reindex(names).fillna(0), 0)
    if "holdings" in given:
        named["unknown"] = list(dict.fromkeys([*named["unknown"], *held.unknown]))
        lacking = table.values.columns[tradable].difference(values.index, sort=False)
        named["missing_from_holdings"] = list(lacking)
    _warn_of(named, held)
    if (total := money.sum() + held.cash) <= 0:
        raise InputError(
            f"{given.get('holdings', 'The portfolio')} holds nothing to trade. Add a row cash with "
            "money to invest, or give cash=AMOUNT."
        )

    before = torch.tensor(money / total, dtype=torch.float32)[None] if money.any() else None
    weights = rebalance(market, before)[0].double().numpy()
    weights = weights / max(weights.sum(), 1) if config.cash else weights / weights.sum()
    fees, rates = 0.0, market.mandate.fees
    for _ in range(8):  # the fees are paid from the portfolio, which changes the trades
        trades = weights * (total - fees) - money
        fees = rates @ np.abs(trades)
    targets = {}
    if (accepted := _for_a_broker(given, market, trades, money, held.cash)) is not None:
        trades, targets, fees = accepted, {"target_weight": weights}, rates @ np.abs(accepted)
        weights = (money + trades) / (total - fees)
        check_mandate(market, weights, flags)
    columns = {
        "weight": weights,
        "weight_before": money / total,
        "trade_value": trades,
        "price": prices,
        "shares": trades / prices,
        **targets,
    }
    rows = pd.DataFrame(columns, names)[tradable].round(8)
    if convert(given.get("whole_shares", False), bool, "whole_shares"):
        rows["shares"] = rows["shares"].round().astype(int)
    summary = {
        "value": total,
        "cash": held.cash,
        "traded": np.abs(trades).sum(),
        "fees": fees,
        "cash_weight": max(1 - weights.sum(), 0),
        "cash_left": max(held.cash - trades.sum() - fees, 0),
    }
    summary = {key: round(float(value), 6) for key, value in summary.items()}
    return Decision(
        rows.rename_axis("name").reset_index(),
        out,
        table.date(-1),
        weights=rows["weight"].to_dict(),
        **summary,
        **named,
        cash_rows=held.cash_rows,
        left_out=[*held.left_out, *values.index.difference(rows.index, sort=False)],
        flags=flags,
    )


def _for_a_broker(
    given: dict[str, Any], market: Market, trades: np.ndarray, money: np.ndarray, cash: float
) -> np.ndarray | None:
    """The trades under `whole_shares` and `min_trade`, if either is given."""
    whole = convert(given.get("whole_shares", False), bool, "whole_shares")
    least = amounts(given.get("min_trade", 0), "min_trade", 1, "an amount")[0]
    if not (whole or least):
        return None
    if whole and market.table.holds_returns:
        raise InputError(f"whole_shares needs prices, and {market.table.source} holds returns.")
    if not {"holdings", "cash"} & given.keys():
        raise InputError("whole_shares and min_trade need holdings=FILE or cash=AMOUNT.")
    can, mandate, accepted = market.listed[-1], market.mandate, np.zeros(len(trades))
    prices = market.table.values.to_numpy()[-1, can] if whole else None
    accepted[can] = accepted_trades(
        trades[can], money[can], cash, mandate.fees[can], mandate.bounds.among(can), prices, least
    )
    return accepted


def _latest_prices(
    trained: Market, given: dict[str, Any]
) -> tuple[Table, dict[str, list[str]], list[str]]:
    """The policy's assets in its order, the names to remark on, and the columns that are cash.

    An asset that cannot be traded today has no last price.
    """
    table = read_latest(
        given, "prices", "prices", _FEWEST_ROWS, trained.config, trained.table, ragged=True
    )
    check_jumps(table, trained.config)
    names, low, high = list(trained.table.values), table.values.min(), table.values.max()
    cash_funds = [
        find_name(name, names) or name
        for name in table.values.columns[low == high]
        if names_cash(name, alone=True) or (low[name] == 1 and not table.holds_returns)
    ]
    spelled = {name: name if name in names else find_name(name, names) for name in table.values}
    table = table.with_columns({name: match for name, match in spelled.items() if match})
    if table.values.empty:
        raise InputError(f"{table.source} has none of the policy's assets: {listing(names)}.")
    recent = table.prices.tail(_STALE_ROWS + 1)
    stale = list(recent.columns[~(recent.iloc[-1] > 0) | (recent == recent.iloc[-1]).all()])
    values = table.values.reindex(columns=names)
    values.loc[values.index[-1], stale] = np.nan
    if values.iloc[-1].isna().all():
        raise InputError(f"All prices in {table.source} are stale: {listing(stale)}.")
    named = {
        "unknown": [
            name for name, match in spelled.items() if not match and name not in cash_funds
        ],
        "missing_from_prices": [name for name in names if name not in table.values],
        "stale": [name for name in stale if name not in cash_funds],
    }
    return dataclasses.replace(table, values=values, filled=None), named, cash_funds


def _holdings(given: dict[str, Any], assets: list[str], cash_funds: list[str]) -> Holdings:
    """Without a file, nothing is held but cash: one unit, unless more is given."""
    cash = amounts(given["cash"], "cash", 1, "an amount")[0] if "cash" in given else None
    if "holdings" not in given:
        nothing = pd.DataFrame(columns=["shares", "price", "value"], dtype=float)
        return Holdings(nothing, 1.0 if cash is None else cash, [], [], [])
    columns = {
        field: convert(given[key], str, key)
        for field in ("shares", "value")
        if (key := f"holdings.{field}") in given
    }
    path = convert(given["holdings"], str, "holdings")
    options = side_file_options(given, "holdings")
    return read_holdings(path, assets, options, columns, cash, cash_funds)


def _values(positions: pd.DataFrame, last: pd.Series, of_returns: bool, flags: Flags) -> pd.Series:
    """Each position's money: its shares at today's price, or else the value that the file gives."""
    shares, stated = positions["shares"], positions["value"]
    stated = stated.fillna(shares * positions["price"])
    if of_returns:
        flags.add(
            "Shares are taken as money",
            {name: number(shares[name]) for name in stated.index[stated.isna()]},
            "Returns give no price of a share, so give the holdings a column of value.",
        )
        return stated.fillna(shares)
    values = shares * last.reindex(shares.index)
    check_values(values, stated, flags)
    return values.fillna(stated)


def _warn_of(named: dict[str, list[str]], held: Holdings) -> None:
    remarks = [_REMARKS[key].format(listing(found, 20)) for key, found in named.items() if found]
    if others := [row for row in held.left_out if row not in held.unknown]:
        remarks.append(
            f"These rows of the holdings are left out: {listing(others, 20)}. If any is money to "
            "invest, give all of that as cash=AMOUNT."
        )
    for remark in remarks:
        warn(remark)
