"""A trained policy is not used, or judged, on data that it does not fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.evaluation.episodes import summarise
from qppo_lightning.rollouts.episodes import rollout
from tests.helpers import ROOT, small_run, words

PRICES, SALES = ROOT / "examples/prices.csv", ROOT / "examples/sales.csv"
pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")


def test_a_shop_whose_demand_has_moved_on(cli):
    days = pd.date_range("2024-01-01", periods=140, name="Date")
    season = np.random.default_rng(0).poisson([10] * 105 + [60] * 35)
    sales = pd.DataFrame({"Slow": np.arange(140) % 5 == 0, "Season": season}, days).astype(int)
    sales.to_csv("sales.csv")
    sales.resample("W").sum().to_csv("weeks.csv")
    sales[:100].to_csv("calm.csv")
    keys = {"env.file": "sales.csv", "env.columns": "[season]", "env.holding_costs": "[0.15]"}
    trained = cli("train", *words(keys, env="inventory_history", episodes=8, out="run"))
    assert "held-out demand of Season" in trained.err
    assert "the largest order is" in trained.err
    assert "env.prices=[2.0, 1.5]" in trained.out
    assert "holding_costs" not in trained.out
    assert "unbounded" in trained.out
    assert "too few independent episodes to tell" in trained.out

    def act(*keys):
        return cli("act", "run", "stock=[0]", "open_orders=[0,0,0]", *keys)

    assert act("sales=calm.csv").err == ""
    assert "far outside what the policy was trained on" in act("sales=sales.csv").err
    assert "was trained on Season" in act("sales=calm.csv", "columns=[Slow]").err
    weekly = act("sales=weeks.csv")
    assert (weekly.status, "trained on days" in weekly.err) == (2, True)

    fair, unfair = cli("evaluate", "run"), cli("evaluate", "run", "env.holdout=2024-02-01")
    assert fair.json["data"]["frequency"] == "days"
    assert [outcome.json["holdout"]["trained_rows"] for outcome in (fair, unfair)] == [0, 74]
    assert "74 of the 109 rows" in unfair.err
    assert "Held out" not in unfair.out
    sales[["Season"]][20:].to_csv("undated.csv", index=False)
    undated = cli("evaluate", "run", "env.file=undated.csv", "env.holdout=0.5")
    assert undated.json["holdout"]["trained_rows"] == 25
    assert cli("report", "run").status == 0
    assert "unbounded" in Path("report.html").read_text()


def test_assets_are_matched_by_name_and_long_gaps_are_refused(cli):
    Path("market").mkdir()
    table = pd.read_csv(PRICES, index_col=0)
    for name in table:
        table[[name]].set_axis(["Close"], axis=1).to_csv(f"market/{name}.csv")
    run = small_run("run", {"env.file": "market"}, env="portfolio_history")
    Path("market").rename("latest")
    assert run.results["data"]["names"] == ["Bonds", "Gold", "Property", "Stocks"]
    assert qppo.evaluate("run", env={"file": PRICES})["mean"] == pytest.approx(run.results["mean"])
    assert cli("act", "run", "prices=latest").json == cli("act", "run", f"prices={PRICES}").json

    table.rename(columns={"Gold": "Silver"}).to_csv("other.csv")
    assert "no prices for Gold" in cli("evaluate", "run", "env.file=other.csv").err
    table.assign(Bonds=table["Bonds"] * (1 + 0.1 * (np.arange(750) % 2))).to_csv("wild.csv")
    assert "volatility of Bonds" in cli("act", "run", "prices=wild.csv").err
    table.iloc[100:130, 2] = np.nan
    table.to_csv("gap.csv")
    outcome = cli("train", "env=portfolio_history", "env.file=gap.csv")
    assert (outcome.status, "Error: gap.csv: Gold has a gap too long" in outcome.err) == (2, True)


def test_one_asset_s_returns_train_like_its_prices():
    gold = pd.read_csv(PRICES, index_col=0)[["Gold"]]
    gold.pct_change().fillna(0).to_csv("returns.csv")
    gold.to_csv("prices.csv")
    first, second = (
        small_run(name, {"env.file": f"{name}.csv"}, env="portfolio_history", episodes=2).results
        for name in ("returns", "prices")
    )
    assert first["mean"] == pytest.approx(second["mean"], rel=1e-4)


@pytest.mark.parametrize("lead_times", [[2], [1, 3]])
def test_a_whole_episode_replayed_through_act_is_observed_as_in_the_simulator(lead_times):
    """The shop keeps its own books from the file and its orders, with sales lost on some days."""
    count = len(lead_times)
    costs = {
        "prices": [3, 2, 1][: count + 1],
        "holding_costs": [0.1] * count,
        "lost_sale_penalties": [0] * count,
    }
    chain = as_simulator(
        "inventory_history",
        file=SALES,
        lead_times=lead_times,
        window=7,
        holdout="2024-12-02",
        **costs,
    )
    orders = torch.randint(50, (28, count), generator=torch.Generator().manual_seed(0))
    played = rollout(
        chain.for_evaluation(), lambda _, t, __: orders[int(t)][None], 1, torch.Generator(), 1
    )
    sales, start = pd.read_csv(SALES), int(chain.initial_inventory[0])
    stock, coming, lost = [start] * count, [[start] * lead for lead in lead_times], 0
    for day, order in enumerate(orders.tolist()):
        sales[: 700 + day].tail(10).to_csv("sales.csv", index=False)
        seen, given = [], {"sales": "sales.csv", "stock": stock, "open_orders": coming}
        chain.decide(
            lambda observation, seen=seen: seen.append(observation) or np.zeros(count), given
        )
        assert seen[0].ravel().tolist() == played["observation"][0, day].tolist()
        demand = [int(sales["units"][700 + day]), *order[:-1]]
        available = [stock[i] + coming[i][0] for i in range(count)]
        sold = list(map(min, available, demand))
        lost += demand[0] - sold[0]
        stock = [available[i] - sold[i] for i in range(count)]
        coming = [[*coming[i][1:], [*sold[1:], order[-1]][i]] for i in range(count)]
    assert lost == sum(chain.trace(played[0])["Echelon 1: units"]["lost sales"]) > 0


@pytest.mark.parametrize("windows", [3, 9, 25, 60])
def test_the_interval_on_overlapping_windows_covers_the_truth(windows):
    """Sums of 20 normal steps, whose 0.1-quantile is known."""
    steps = torch.randn(300, 20 * windows, generator=torch.Generator().manual_seed(0))
    truth, covered = -1.2816 * 20**0.5, 0
    for returns in steps.unfold(1, 20, 1).sum(2):
        figures = summarise(returns, 0.1, windows)
        low, high = figures["quantile_ci"]
        covered += ("lower" in figures["quantile_ci_unbounded"] or low <= truth) and truth <= high
    assert figures["quantile_ci_unbounded"] == ["lower"] * (windows < 36)
    assert covered >= 0.94 * 300


def test_the_plain_total_stands_beside_the_discounted_one(cli):
    pd.DataFrame({"Qty": 10}, pd.date_range("2024", periods=140)).to_csv("flat.csv")
    keys = {"env.file": "flat.csv", "env.prices": "[9,5]", "env.holding_costs": "[0]"}
    outcome = cli("train", *words(keys, env="inventory_history", episodes=8, out="run"))
    rule = qppo.resume("run").results["baselines"]["base_stock"]
    assert rule["undiscounted_mean"] == 28 * 10 * 4
    assert rule["mean"] == pytest.approx(40 * (1 - 0.99**28) / 0.01)
    assert "1,120.00" in outcome.out
