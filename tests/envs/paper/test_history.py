import numpy as np
import pandas as pd
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.risk import quantile
from qppo_lightning.rollouts.actors import greedy_actor, rule_actor
from qppo_lightning.rollouts.episodes import rollout
from tests.helpers import ROOT, fit, greedy_returns, returns_of, small_run

PRICES, SALES = ROOT / "examples/prices.csv", ROOT / "examples/sales.csv"


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(
    ("env", "file"), [("portfolio_history", PRICES), ("inventory_history", SALES)]
)
@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_held_out_dates_reach_nothing_but_the_final_figures(env, file, tmp_path):
    table = pd.read_csv(file, index_col=0).astype(float)
    held_out = table.index >= "2024-06-03"
    table[held_out] *= np.random.default_rng(0).uniform(1.1, 1.6, table[held_out].shape)
    table.round(2).to_csv("changed.csv")
    runs = [
        small_run(
            f"run{i}", {"env.file": path, "env.holdout": "2024-06-03"}, env=env, algo="qppo_gae"
        )
        for i, path in enumerate([file, "changed.csv"])
    ]
    for name in ("policy.pt", "best_policy.pt", "metrics.csv"):
        assert (runs[0].path / name).read_bytes() == (runs[1].path / name).read_bytes()
    for name, first in runs[0].results["baselines"].items():
        second = runs[1].results["baselines"][name]
        assert all(first.get(key) == second.get(key) for key in ("weights", "levels", "caps"))
    assert runs[0].results["mean"] != runs[1].results["mean"]

    (tmp_path / "changed.csv").unlink()  # the run folder has its own copy
    moved = runs[1].path.rename(tmp_path / "moved")
    assert qppo.evaluate(moved)["quantile"] == runs[1].results["quantile"]


def test_held_out_figures_match_a_plain_backtest():
    extra = {"env.file": PRICES, "env.fee": 0, "evaluation.episodes": 2000}
    results = small_run("run", extra, env="portfolio_history", episodes=2, discount=1).results
    daily = pd.read_csv(PRICES, index_col=0).pct_change().mean(axis=1).to_numpy()[-188:]
    windows = [100 * (np.prod(1 + daily[i : i + 20]) - 1) for i in range(188 - 19)]
    assert results["baselines"]["equal_weights"]["mean"] == pytest.approx(
        np.mean(windows), abs=0.02
    )
    assert (results["holdout"]["windows"], results["holdout"]["independent_windows"]) == (169, 9)
    low, high = results["baselines"]["equal_weights"]["quantile_ci"]
    assert low == pytest.approx(min(windows), abs=1e-3)
    assert high > np.quantile(windows, 0.35)


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_minimum_variance_matches_skfolio_on_real_prices():
    pytest.importorskip("skfolio")
    from skfolio.datasets import load_sp500_dataset
    from skfolio.optimization import MeanRisk

    prices = load_sp500_dataset().iloc[-1000:, :8]
    prices.to_csv("sp500.csv")
    rules = as_simulator("portfolio_history", file="sp500.csv").baselines(qppo.Quantile(0.1), 0.99)
    peer = MeanRisk().fit(prices.iloc[:750].pct_change().dropna())
    found = list(rules["minimum_variance"].parameters["weights"].values())
    np.testing.assert_allclose(found, peer.weights_, atol=2e-3)


def write_sales(values):
    dates = pd.date_range("2024-01-01", periods=len(values), name="date")
    pd.DataFrame({"units": values}, dates).to_csv("sales.csv")


def test_the_bootstrap_keeps_weekdays_in_order_and_stays_in_the_training_rows():
    write_sales(np.arange(200))
    drawn = as_simulator("inventory_history", file="sales.csv").draw_demand(500, seeded())
    assert (drawn.diff(dim=0) % 7 == 1).all()
    assert (drawn.diff(dim=0) != 1).any()
    assert len((drawn[0] % 7).unique()) == 7
    assert drawn.max() == 149


@pytest.mark.slow
@pytest.mark.parametrize("mean", [2, 2000])
def test_any_scale_of_demand_is_learned(mean):
    rng = np.random.default_rng(0)
    write_sales(rng.poisson(mean * rng.gamma(10, 0.1, 400)))
    module = qppo.make_module({"env.file": "sales.csv"}, env="inventory_history", episodes=60_000)
    assert module.simulator.initial_inventory == pytest.approx(mean, rel=0.1)
    rule = module.simulator.baselines(module.objective, 0.99)["capped_base_stock"]
    tuned = quantile(returns_of(module.simulator, rule_actor(rule), 4_000), 0.1)
    before = quantile(greedy_returns(module), 0.1)
    fit(module)
    assert quantile(greedy_returns(module), 0.1) > max(before + mean, 0.93 * tuned)


def test_a_shop_keeps_ordering_after_the_horizon_and_from_an_empty_shelf():
    shop = {"file": str(SALES), "lead_times": [2], "prices": [9, 5], "window": 7}
    module = qppo.make_module(env={"name": "inventory_history", **shop}, episodes=40_000)
    fit(module)
    empty = {"initial_inventory": [0], "initial_pipeline": [0]}
    longer = as_simulator("inventory_history", **shop, **empty, horizon=112)
    played = rollout(longer, greedy_actor(module.policy), 200, seeded(), 0.99)
    flows = [longer.trace(episode)["Echelon 1: units"] for episode in played]
    lost, demand = (sum(sum(f[key][-28:]) for f in flows) for key in ("lost sales", "demand"))
    assert lost < 0.1 * demand


@pytest.mark.filterwarnings("ignore:.*count as zero")
def test_unusable_histories_are_refused():
    write_sales(np.ones(40))
    with pytest.raises(qppo.InputError, match=r"too short.*40 rows"):
        as_simulator("inventory_history", file="sales.csv")
    write_sales(np.zeros(200))
    with pytest.raises(qppo.InputError, match="mean demand"):
        as_simulator("inventory_history", file="sales.csv")
    with pytest.raises(qppo.InputError, match="several series"):
        as_simulator("inventory_history", file=PRICES)
    table = pd.read_csv(PRICES, index_col=0)
    table.loc["2023-01-02":, "Gold"] *= 100
    table.to_csv("jump.csv")
    with pytest.warns(qppo.QppoWarning), pytest.raises(qppo.InputError, match=r"Gold.*2023-01-02"):
        as_simulator("portfolio_history", file="jump.csv")
