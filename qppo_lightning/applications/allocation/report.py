"""A portfolio's backtest: its growth, drawdowns, weights and turnover."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.allocation.market import Market
from qppo_lightning.applications.historical import BacktestReport, BestBaseline, StepLog
from qppo_lightning.figures.time_series import time_series_figure
from qppo_lightning.risk import cvar, quantile

_NAMED_ASSETS = 7


def portfolio_report(
    market: Market,
    horizon: int,
    logs: dict[str, StepLog],
    rows: range,
    best_baseline: BestBaseline,
    alpha: float,
) -> BacktestReport:
    """A log's row holds the return up to the next close, so the last one has none."""
    table = market.table
    dates, horizon = table.values.index[rows.start : rows.stop], min(horizon, max(len(rows) - 1, 1))
    returns = {name: log["gain"][:-1, 0].astype(float) for name, log in logs.items()}
    equity = {name: 100 * np.append(1, (1 + own).cumprod()) for name, own in returns.items()}
    drawdowns = {name: 100 * (own / np.maximum.accumulate(own) - 1) for name, own in equity.items()}
    traded = {name: log["turnover"][:, 0].astype(float) for name, log in logs.items()}
    gains = {name: 100 * (own[horizon:] / own[:-horizon] - 1) for name, own in equity.items()}
    per_year, cash = market.rows_a_year, market.cash_returns[rows][1:]
    paths = {
        name: pd.DataFrame(
            {
                "gain": own,
                "cash": cash,
                "turnover": traded[name][:-1],
                "fee": logs[name]["fee"][:-1, 0],
            },
            dates[1:],
        )
        for name, own in returns.items()
    }
    figures = {
        name: {
            **_performance(paths[name], per_year),
            "turnover": traded[name][1:].mean(),  # the first purchase aside
            "row_mean": 100 * own.mean(),
            "row_quantile": 100 * float(quantile(torch.tensor(own), alpha)),
            "row_cvar": 100 * float(cvar(torch.tensor(own), alpha)),
        }
        for name, own in returns.items()
    }
    growth = {
        "Value of 100, after fees": equity,
        "Drawdown, percent": drawdowns,
        "Turnover so far, in multiples of the portfolio": {
            name: own.cumsum() for name, own in traded.items()
        },
    }
    names = np.array(table.values.columns)
    largest = np.argsort(-logs["policy"]["weight"][:, 0].mean(0))
    weights = {
        f"Weights of {name}": _bands(logs[name]["weight"][:, 0, largest], names[largest])
        for name in ("policy", best_baseline(gains))
    }
    same_terms = "All pay the same fees and keep the same terms."
    with_cash = "The policy and the best rule. What is missing to 1 is cash."
    pictures = {
        "equity": (time_series_figure(dates, growth), same_terms),
        "weights": (time_series_figure(dates, weights, stacked=True), with_cash),
    }
    meaning = f"the return over {horizon} rows, in percent"
    periods = 100 * pd.DataFrame(returns, dates[1:])
    tables = {"years": _by_year(paths, per_year) if table.is_dated else []}
    return BacktestReport(gains, meaning, horizon, figures, pictures, periods, tables)


def _performance(path: pd.DataFrame, per_year: int) -> dict[str, float]:
    """All but the Sharpe ratio are in percent, and the fees of the value at the start."""
    value = np.append(1, (1 + path.gain).cumprod())
    excess, std = path.gain - path.cash, np.nan_to_num(path.gain.std())
    return {
        "total_return": 100 * (value[-1] - 1),
        "annual_return": 100 * (value[-1] ** (per_year / max(len(path), 1)) - 1),
        "annual_volatility": 100 * std * per_year**0.5,
        "sharpe_ratio": excess.mean() / std * per_year**0.5 if excess.std() > 1e-7 else 0.0,
        "max_drawdown": 100 * (1 - value / np.maximum.accumulate(value)).max(),
        "fees_paid": 100 * value[:-1] @ path.fee,
    }


def _by_year(paths: dict[str, pd.DataFrame], per_year: int) -> list[dict[str, Any]]:
    """The latest year first. A part of a year has the return of that part."""
    found = [
        {
            "year": int(year),
            "policy": name,
            "rows": len(part),
            **{k: v for k, v in _performance(part, per_year).items() if k != "annual_return"},
            "turnover": part.turnover.drop(path.index[0], errors="ignore").sum() / len(part),
        }
        for name, path in paths.items()
        for year, part in path.groupby(path.index.year)
    ]
    return sorted(found, key=lambda row: -row["year"])


def _bands(weights: np.ndarray, names: np.ndarray) -> dict[str, np.ndarray]:
    bands = dict(zip(names[:_NAMED_ASSETS].tolist(), weights.T, strict=False))
    if others := len(names[_NAMED_ASSETS:]):
        bands[f"{others} more"] = weights[:, _NAMED_ASSETS:].sum(1)
    return bands
