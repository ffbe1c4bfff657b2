"""A portfolio's backtest: its growth, drawdowns, weights and turnover."""

import numpy as np
import pandas as pd
import torch

from qppo_lightning.applications.historical import BacktestReport, BestBaseline, StepLog
from qppo_lightning.data.table import Table
from qppo_lightning.figures.time_series import time_series_figure
from qppo_lightning.risk import cvar, quantile

_NAMED_ASSETS = 7


def portfolio_report(
    table: Table,
    horizon: int,
    logs: dict[str, StepLog],
    rows: range,
    best_baseline: BestBaseline,
    alpha: float,
) -> BacktestReport:
    """A log's row holds the return up to the next close, so the last one has none."""
    dates, horizon = table.values.index[rows.start : rows.stop], min(horizon, max(len(rows) - 1, 1))
    returns = {name: log["gain"][:-1, 0].astype(float) for name, log in logs.items()}
    equity = {name: 100 * np.append(1, (1 + own).cumprod()) for name, own in returns.items()}
    drawdowns = {name: 100 * (own / np.maximum.accumulate(own) - 1) for name, own in equity.items()}
    traded = {name: log["turnover"][:, 0].astype(float) for name, log in logs.items()}
    gains = {name: 100 * (own[horizon:] / own[:-horizon] - 1) for name, own in equity.items()}
    figures = {
        name: {
            "total_return": equity[name][-1] - 100,
            "max_drawdown": -drawdowns[name].min(),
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
    return BacktestReport(
        gains, meaning, horizon, figures, pictures, 100 * pd.DataFrame(returns, dates[1:])
    )


def _bands(weights: np.ndarray, names: np.ndarray) -> dict[str, np.ndarray]:
    bands = dict(zip(names[:_NAMED_ASSETS].tolist(), weights.T, strict=False))
    if others := len(names[_NAMED_ASSETS:]):
        bands[f"{others} more"] = weights[:, _NAMED_ASSETS:].sum(1)
    return bands
