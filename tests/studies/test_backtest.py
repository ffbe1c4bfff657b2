"""Walking forward."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qppo_lightning as qppo
from tests.helpers import wandb_history, wandb_records, wandb_summary
from tests.shops import TINY, random_prices, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
NAMES = ["<b>A</b>", "=B", "C"]
DATA = {
    "replenishment": np.random.default_rng(0).poisson([2, 20, 200], (70, 3)),
    "allocation": random_prices(70, [0.01, 0.02, 0.03]),
}


def walked(env, values, out, **more):
    given = {"env.file": write_table(f"{out}.csv", values, NAMES), "env.holdout": 20, **more}
    results = qppo.backtest(TINY, given, env=env, folds=2, out=out)
    table = pd.read_csv(f"{out}/decisions.csv")
    return results, table.pivot(index="date", columns="name", values=table.columns[-1])[
        [NAMES[0], "'=B", "C"]
    ]


@pytest.mark.usefixtures("folds_in_this_process")
@pytest.mark.parametrize("env", list(DATA))
def test_a_change_to_the_future_moves_no_earlier_decision(env):
    """The change begins within the first fold, and so also reaches the second one's training."""
    changed = DATA[env] * np.where(np.arange(70)[:, None] >= 55, [1.5, 0.7, 1.2], 1)
    (_, before), (_, after) = walked(env, DATA[env], "before"), walked(env, changed, "after")
    assert len(before) == 20
    assert before[:5].equals(after[:5])
    assert not before[5:6].equals(after[5:6])


@pytest.mark.usefixtures("folds_in_this_process")
def test_skfolio_finds_the_same_figures_in_our_decisions():
    skfolio = pytest.importorskip("skfolio")
    results, weights = walked(
        "allocation", DATA["allocation"], "out", **{"env.fee": 0.002, "wandb.mode": "offline"}
    )
    returns, held, days = (
        pd.DataFrame(DATA["allocation"]).pct_change().to_numpy()[51:],
        np.zeros(3),
        [],
    )
    for target, change in zip(weights.to_numpy(), returns, strict=False):
        days.append(
            skfolio.Portfolio(change[None], target, previous_weights=held, transaction_costs=0.002)
        )
        held = target * (1 + change) / (1 + target @ change)
    theirs = skfolio.MultiPeriodPortfolio(
        days, compounded=True, cvar_beta=0.9, value_at_risk_beta=0.9
    )
    figures = {
        "row_mean": theirs.mean,
        "row_cvar": -theirs.cvar,
        "total_return": theirs.cumulative_returns[-1] - 1,
    }
    assert {key: results["policy"][key] / 100 for key in figures} == pytest.approx(
        figures, abs=1e-5
    )
    (records,) = wandb_records("out")
    assert wandb_summary(records)["results/policy/cvar"] == results["policy"]["cvar"]
    assert sum("backtest/equal_weights" in row for row in wandb_history(records)) == 16


def test_the_command_carries_stock_over_folds_and_a_rerun_skips_them(cli):
    sales = DATA["replenishment"]
    keys = {
        **TINY,
        "env": "replenishment",
        "env.file": write_table("sales.csv", sales, NAMES),
        "env.holdout": 20,
    }
    words = [
        "backtest",
        *(f"{key}={value}" for key, value in keys.items()),
        "env.lead_time=0",
        "env.backorders=true",
        "folds=2",
        "out=out",
    ]
    assert "Verdict: " in cli(*words).out
    results = json.loads(Path("out/backtest.json").read_text())
    orders = pd.read_csv("out/decisions.csv")["order"].to_numpy().reshape(20, 3)
    # Under backorders, stock is all that came less all that was asked for, from some start.
    net = np.vstack([np.zeros(3), (orders[:-1] - sales[51:]).cumsum(0)])
    starts = np.arange(-60, 60)[:, None, None]
    costs = np.maximum(0.2 * (net + starts), -(net + starts)).sum(1)
    totals = costs[:, None, None, 0] + costs[None, :, None, 1] + costs[None, None, :, 2]
    assert np.abs(totals - results["policy"]["total_cost"]).min() < 1e-3
    assert [fold["rows"] for fold in results["folds"]] == [10, 10]
    page = Path("out/report.html").read_text()
    assert (page.count("<img"), "<b>A</b>" in page) == (2, False)
    assert "skipping 2 finished" in cli(*words).err


@pytest.mark.parametrize(
    ("key", "cause"),
    [("folds=99", "too many"), ("env.holdout=0", "cannot be 0"), ("out=.", "no backtest's")],
)
def test_a_faulty_backtest_is_refused(cli, key, cause):
    outcome = cli(
        "backtest",
        "env=replenishment",
        f"env.file={write_table('s.csv', DATA['replenishment'])}",
        key,
    )
    assert (outcome.status, cause in outcome.err) == (2, True)
