"""Walking forward."""

import json
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import stored_config
from qppo_lightning.runs.summary import verdict
from tests.helpers import TERMS, wandb_history, wandb_records, wandb_summary
from tests.shops import TINY, TINY_SHOP, priced_sales, random_prices, step_by, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
NAMES = ["<b>A</b>", "=B", "C"]
DATA = {
    "replenishment": np.random.default_rng(0).poisson([2, 20, 200], (70, 3)),
    "allocation": random_prices(70, [0.01, 0.02, 0.03]),
}


def walked(env, values, out, **more):
    given = {"env.file": write_table(f"{out}.csv", values, NAMES), "env.holdout": 20, **more}
    results = qppo.backtest(TINY, TERMS[env], given, env=env, folds=2, out=out)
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
def test_later_sales_and_stock_outs_move_no_earlier_order_with_columns_known_ahead():
    def orders(rows, out):
        rows[rows["units"] > 0].to_csv(f"{out}.csv", index=False)  # a log, with no row for a zero
        given = {"env.file": f"{out}.csv", "env.in_stock": f"{out}.csv", "env.holdout": 20}
        given["env.known_ahead"] = ["price", "promo"]
        qppo.backtest(TINY_SHOP, given, env="replenishment", folds=1, out=out)
        return pd.read_csv(f"{out}/decisions.csv")["order"].to_numpy().reshape(20, 3)

    rows = priced_sales(70, rate=2).assign(in_stock=1)
    later = rows.index >= 3 * 55
    changed = rows.assign(
        units=rows["units"].mask(later, 9 * (rows["units"] < 2)),
        in_stock=rows["in_stock"].mask(later, rows.index % 2),
    )
    rows.loc[207:, "units"] = changed.loc[207:, "units"] = 1
    before, after = orders(rows, "before"), orders(changed, "after")
    assert (before[:5] == after[:5]).all()
    assert (before[5:] != after[5:]).any()


TIMES = []


def _never(seen, time):
    TIMES.append(time)
    return torch.full((len(seen), 2), -1e3)


never_orders = qppo.Rule(_never, observes_time=True)


@pytest.mark.usefixtures("folds_in_this_process")
def test_a_limit_decides_as_in_an_evaluation_and_a_rule_is_told_the_time(monkeypatch):
    """Where a shortage costs nothing, never ordering is the cheapest, but it serves nobody."""
    monkeypatch.setitem(sys.modules, "own", types.SimpleNamespace(never=never_orders))
    keys = {"baselines": ["own:never"], "env.shortage_cost": 0, "env.lead_time": 0}
    keys.update(
        {"base_rule": None, "limit.of": "fill_rate", "limit.measure": "mean", "limit.floor": 0.5}
    )
    results, _ = walked("replenishment", DATA["replenishment"], "out", **keys, **{"env.horizon": 2})
    never = results["baselines"]["never"]
    assert (never["cost"] < results["policy"]["cost"], never["limit"]["clearly_missed"]) == (
        True,
        True,
    )
    assert results["comparison"]["baseline"] != "never"
    assert results["limit"]["value"] == pytest.approx(results["policy"]["fill_rate"], abs=0.01)
    assert "Limit: met" in Path("out/report.html").read_text()
    assert TIMES[-22:] == [*range(11), 0, *range(11, 21)]  # each fold first tries the rule out


@pytest.mark.usefixtures("folds_in_this_process")
def test_a_rule_that_no_fold_corrects_ties_with_the_policy():
    keys = {"base_rule": "s_S", "algo.lr": 1e-12, "limits": [{"floor": -1e6}, {"ceiling": 1e6}]}
    results, _ = walked("replenishment", DATA["replenishment"], "out", **keys)
    assert results["policy"]["cost"] == results["baselines"]["s_S"]["cost"]
    page = Path("out/report.html").read_text()
    assert all(part in page for part in ("began from the rule s_S", "Limit 2: met"))
    tie = {**results, "comparison": {**results["base_rule"], "baseline": "other"}}
    assert "exactly tied" in verdict(tie)


@pytest.mark.usefixtures("folds_in_this_process")
def test_auto_trades_by_each_fold_s_winner():
    results, _ = walked("allocation", DATA["allocation"], "out", base_rule=None)
    winner, periods = results["folds"][0]["won_in_validation"], results.periods
    assert winner != "policy"
    assert periods["rule=auto"][:10].equals(periods[winner][:10])
    assert "rule=auto" not in results["baselines"]


@pytest.mark.usefixtures("folds_in_this_process")
def test_skfolio_finds_the_same_figures_in_our_decisions():
    skfolio = pytest.importorskip("skfolio")
    results, weights = walked(
        "allocation",
        DATA["allocation"],
        "out",
        **{"env.fee": 0.002, "wandb.mode": "offline", "limit.floor": -50, "limit.measure": "cvar"},
    )
    assert results["limit"]["value"] == pytest.approx(results["policy"]["cvar"], abs=1e-3)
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
    figures["annual_volatility"] = theirs.annualized_standard_deviation * (52 / 252) ** 0.5
    figures["sharpe_ratio"] = theirs.annualized_sharpe_ratio * (52 / 252) ** 0.5 / 100
    figures["annual_return"] = theirs.cumulative_returns[-1] ** (52 / 19) - 1
    figures["max_drawdown"] = theirs.max_drawdown
    opening = np.append(1, theirs.cumulative_returns[:-1])
    figures["fees_paid"] = opening @ [day.total_cost for day in days]
    years = pd.DataFrame(results["years"]).query("policy == 'policy'")
    assert years[["year", "rows"]].to_numpy().tolist() == [[2022, 18], [2021, 1]]
    assert (1 + years["total_return"] / 100).prod() == pytest.approx(1 + figures["total_return"])
    assert {key: results["policy"][key] / 100 for key in figures} == pytest.approx(
        figures, abs=1e-5
    )
    (records,) = wandb_records("out")
    assert wandb_summary(records)["results/policy/cvar"] == results["policy"]["cvar"]
    assert sum("backtest/equal_weights" in row for row in wandb_history(records)) == 16


def test_the_command_carries_stock_over_folds_and_a_rerun_skips_them(cli):
    sales = DATA["replenishment"]
    keys = {
        **TINY_SHOP,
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
    # Under backorders, stock is all that came less all that was asked for. It begins with what the
    # first fold's policy leaves of the first tested period.
    fold = Path("out", results["folds"][0]["run"])
    shop = make_simulator("replenishment", stored_config(RunFolder(fold)).env)
    shop.begin_walk(range(50, 60), None)
    step_by(qppo.load_policy(fold), shop)
    net = shop.stock.on_hand.numpy() + np.vstack(
        [np.zeros(3), (orders[:-1] - sales[51:]).cumsum(0)]
    )
    assert results["policy"]["total_cost"] == pytest.approx(np.maximum(0.2 * net, -net).sum())
    missed = np.minimum(np.maximum(-net, 0), sales[50:])
    assert results["policy"]["fill_rate"] == pytest.approx(1 - missed.sum() / sales[50:].sum())
    assert [fold["rows"] for fold in results["folds"]] == [10, 10]
    page = Path("out/report.html").read_text()
    assert (page.count("<img"), "<b>A</b>" in page) == (2, False)
    assert "skipping 2 finished" in cli(*words).err


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("folds=99", "too many"),
        ("env.holdout=0", "cannot be 0"),
        ("out=.", "no backtest's"),
        ("env.shelf_life=3", "env.waste_cost=NUMBER"),
    ],
)
def test_a_faulty_backtest_is_refused(cli, key, cause):
    outcome = cli(
        "backtest",
        "env=replenishment",
        *(f"{term}=2" for term in TERMS["replenishment"]),
        f"env.file={write_table('s.csv', DATA['replenishment'])}",
        key,
    )
    assert (outcome.status, cause in outcome.err) == (2, True)
