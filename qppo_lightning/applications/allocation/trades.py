"""Today's trades, from the latest prices and a file of holdings (`qppo act`)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.allocation.checks import check_mandate, check_prices, check_values
from qppo_lightning.applications.allocation.market import Market, check_jumps
from qppo_lightning.applications.allocation.rounding import accepted_trades
from qppo_lightning.applications.data.broker_words import names_cash
from qppo_lightning.applications.data.findings import Finding, Flags, about
from qppo_lightning.applications.data.holdings import Holdings, read_holdings
from qppo_lightning.applications.data.labels import label, listing
from qppo_lightning.applications.data.latest import check_fresh, read_latest
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.sheets import (
    FROM_THE_RUN,
    Decision,
    hold_back,
    in_doubt,
    reading_inputs,
)
from qppo_lightning.config.environments import keys_of_table
from qppo_lightning.config.parse import check_keys
from qppo_lightning.config.typed import amounts, convert, text_lists
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.text import find_name, number

_FEWEST_ROWS, _ENOUGH_ROWS, _STALE_ROWS = 21, 250, 5
_FAR = 0.25
_OWN_FILES = ("assets", "target")
Rebalance = Callable[[Market, torch.Tensor | None, int], torch.Tensor]
"""From the latest market, the weights held, [1, assets] or none, and the rows since which they have
been traded, to the weights after today's trades."""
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
    check_keys("act", given, *trained.config.act_keys, *FROM_THE_RUN)
    if "target" in given and not trained.config.target:
        raise InputError("This run has no rule `target`. Train it with env.target=FILE.")
    files: dict[str, Any] = {
        key: convert(given[key], str | None, key) for key in _OWN_FILES if key in given
    }
    typed = {key: given[key] for key in given if key.partition(".")[0] in _OWN_FILES and "." in key}
    config = dataclasses.replace(trained.config, **files, tables=text_lists(typed, "act"))
    with reading_inputs(given, trained.table.answers, trained.mandate.answers) as flags:
        table, named, cash_funds = _latest_prices(trained, given, flags)
        market = Market(table, config)
        held = _holdings(
            given, [name for name in table.values if name not in cash_funds], cash_funds
        )
    if (count := len(table.values)) < min(_ENOUGH_ROWS, len(training_rows)):
        weak = f"With only {count} rows, risk is poorly estimated. Give {_ENOUGH_ROWS} or more."
        flags.say(Finding(weak))
    check_fresh(table, trained.table, "prices", flags)
    names, tradable = list(table.values), market.listed[-1]
    unpriced = listing(name for name in table.values.columns[~tradable] if name not in cash_funds)
    remedy = f"Give today's prices of {unpriced}, or train again with"
    market.check_terms(slice(-1, None), remedy)
    check_prices(table, trained.table, flags)

    # Returns give no price of a share, so holdings are then amounts of money.
    last = table.values.iloc[-1]
    prices = (last * 0 + 1 if table.holds_returns else last).to_numpy()
    values = _values(held.positions, last, table.holds_returns, flags)
    money = np.where(tradable, values.reindex(names).fillna(0), 0)
    if "holdings" in given:
        named["unknown"] = list(dict.fromkeys([*named["unknown"], *held.unknown]))
        lacking = table.values.columns[tradable].difference(values.index, sort=False)
        named["missing_from_holdings"] = list(lacking)
    _remark_on(named, held, flags)
    # The others would get its share, unless it had ended before or has lost everything.
    missed = ~tradable & (trained.listed[-1] | (values.reindex(names) > 0).to_numpy())
    missed &= ~(table.values.columns.isin(cash_funds) | (table.prices == 0).any().to_numpy())
    others = "There is no price for {}, and these trades would give its share to the other assets."
    flags.say(*about(table.values.columns[missed], others, doubtful=True))
    if (total := money.sum() + held.cash) <= 0:
        raise InputError(
            f"{given.get('holdings', 'The portfolio')} holds nothing to trade. Add a row cash with "
            "money to invest, or give cash=AMOUNT."
        )
    weights_before, deposit = money / total, convert(given.get("deposit", 0), float, "deposit")
    if not -total < deposit < math.inf:
        raise InputError(f"deposit={deposit:g} leaves nothing of the portfolio's {number(total)}.")
    if deposit and not {"holdings", "cash"} & given.keys():
        raise InputError("deposit needs holdings=FILE or cash=AMOUNT.")
    total, cash = total + deposit, held.cash + deposit
    # What the cash does not cover of a withdrawal is sold in proportion, before any other trade.
    shares = money / max(total, money.sum())
    before = torch.tensor(shares, dtype=torch.float32)[None] if money.any() else None
    weights, target = _weights(market, before, rebalance, flags)
    fees, rates = 0.0, market.mandate.fees
    for _ in range(8):  # the fees are paid from the portfolio, which changes the trades
        trades = weights * (total - fees) - money
        fees = rates @ np.abs(trades)
    if (accepted := _for_a_broker(given, market, trades, money, cash)) is not None:
        trades, fees = accepted, rates @ np.abs(accepted)
        weights = (money + trades) / (total - fees)
        check_mandate(market, weights, flags)
    columns = {
        "weight": weights,
        "weight_before": weights_before,
        "trade_value": trades,
        "price": prices,
        "shares": trades / prices,
        "target_weight": target,
        "risk_before": (risk_before := market.risk_contributions(weights_before)),
        "risk_after": (risk_after := market.risk_contributions(weights)),
    }
    rows = pd.DataFrame(columns, names)[tradable].round(8)
    if convert(given.get("whole_shares", False), bool, "whole_shares"):
        rows["shares"] = rows["shares"].round().astype(int)
    doubts, reasons = in_doubt(flags, rows.index, given), flags.by_name(rows.index)
    cause = f"Trades pay for each other, and there is a doubt on {listing(doubts)}."
    waits = [cause] if doubts else []
    rows["flag"] = [" ".join([*reasons.get(name, ()), *waits]) for name in rows.index]
    for column, proposed in (("shares", "proposed"), ("trade_value", "proposed_value")):
        rows[column], rows[proposed] = hold_back(rows[column], np.full(len(rows), bool(doubts)))
    summary = {
        "value": total,
        "cash": held.cash,
        "deposit": deposit,
        "risk_before": risk_before.sum(),
        "risk_after": risk_after.sum(),
        "traded": np.abs(trades).sum(),
        "fees": fees,
        "cash_weight": max(1 - weights.sum(), 0),
        "cash_left": max(cash - trades.sum() - fees, 0),
    }
    summary = {key: round(float(value), 6) for key, value in summary.items()}
    return Decision(
        rows.rename_axis("name").reset_index(),
        given,
        table.date(-1),
        weights=rows["weight"].to_dict(),
        **summary,
        **named,
        cash_rows=held.cash_rows,
        left_out=[*held.left_out, *values.index.difference(rows.index, sort=False)],
        flags=reasons,
        held_back=list(rows.index) if doubts else [],
    )


def _weights(
    market: Market, before: torch.Tensor | None, rebalance: Rebalance, flags: Flags
) -> tuple[np.ndarray, np.ndarray]:
    """The weights after today's trades, and the target for which they are heading.

    The pace of trading is chosen for weights that it has led to. Holdings that lie much further
    from the target than those would take months, so they go there at once.
    """

    def traded(held: torch.Tensor | None, since: int = 0) -> np.ndarray:
        weights = rebalance(market, held, since)[0].double().numpy()
        return weights / (max(weights.sum(), 1) if market.config.cash else weights.sum())

    def distance(weights: np.ndarray) -> float:
        """The share of the portfolio that is yet to be moved."""
        return (np.abs(weights - target).sum() + abs(weights.sum() - target.sum())) / 2

    target = traded(None)
    weights = target if before is None else traded(before)
    if (far := distance(weights)) > _FAR:
        since = min(len(market.returns) - _FEWEST_ROWS, _ENOUGH_ROWS)
        if far > _FAR + distance(traded(None, since)):
            text = f"{far:.0%} of the portfolio is away from the target, so it trades all the way."
            flags.say(Finding(text))
            return target, target
    return weights, target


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
    trained: Market, given: dict[str, Any], flags: Flags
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
    table = _with_last_prices(table, flags)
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


def _with_last_prices(table: Table, flags: Flags) -> Table:
    """For a few rows, an asset's last known price stands in for a missing one.

    Last rows on which most assets have none, as those of a weekend, are no trading days.
    """
    recent = table.values.tail(_STALE_ROWS + 1)
    lacking = recent.loc[:, recent.notna().any() & ~(table.prices == 0).any()].isna()
    is_open = (lacking.mean(axis=1) <= 0.5).to_numpy()
    values = table.values
    if is_open.any() and not is_open[-1]:
        values = values.loc[: recent.index[is_open][-1]]
        day = label(values.index[-1])
        flags.say(Finding(f"Most assets have no price after {day}, so the trades are that day's."))
    names = lacking.columns[values.iloc[-1][lacking.columns].isna()]
    last = {name: values[name].last_valid_index() for name in names}
    flags.add(
        "The last price is missing",
        {name: f"since {label(day)}" for name, day in last.items() if day is not None},
        "The last known one stands in.",
    )
    values = values.copy()
    for name, day in last.items():
        if day is not None:
            values.loc[values.index > day, name] = 0 if table.holds_returns else values[name][day]
    return dataclasses.replace(table, values=values, filled=None)


def _holdings(given: dict[str, Any], assets: list[str], cash_funds: list[str]) -> Holdings:
    """Without a file, nothing is held but cash: one unit, unless more is given."""
    cash = amounts(given["cash"], "cash", 1, "an amount")[0] if "cash" in given else None
    if "holdings" not in given:
        nothing = pd.DataFrame(columns=["shares", "price", "value"], dtype=float)
        return Holdings(nothing, 1.0 if cash is None else cash, [], [], [])
    path = convert(given["holdings"], str, "holdings")
    return read_holdings(path, assets, keys_of_table("holdings", given), cash, cash_funds)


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


def _remark_on(named: dict[str, list[str]], held: Holdings, flags: Flags) -> None:
    for key, names in named.items():
        flags.say(*about(names, _REMARKS[key]))
    if others := [row for row in held.left_out if row not in held.unknown]:
        warn(
            f"These rows of the holdings are left out: {listing(others, 20)}. If any is money to "
            "invest, give all of that as cash=AMOUNT."
        )
