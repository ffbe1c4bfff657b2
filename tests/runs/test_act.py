import numpy as np
import pandas as pd
import pytest
import torch

from qppo_lightning.applications.paper.inventory_decision import order_quantities
from qppo_lightning.applications.paper.portfolio_decision import weights_in_simulated_market
from qppo_lightning.envs.adapters.factory import as_simulator
from tests.helpers import ROOT, small_run

PRICES, SALES = ROOT / "examples/prices.csv", ROOT / "examples/sales.csv"


def observed_by_act(simulator, action, **given):
    seen = []
    simulated = (
        order_quantities if hasattr(simulator, "lead_times") else weights_in_simulated_market
    )
    decide = type(simulator).decide if "applications" in simulator.__module__ else simulated
    decision = decide(simulator, lambda observation: seen.append(observation) or action, given)
    return seen[0], decision


def test_a_portfolio_is_observed_as_at_the_start_of_an_episode():
    market = as_simulator("portfolio_history", file=PRICES)
    table = pd.read_csv(PRICES, index_col=0)
    table[table.columns[::-1]].to_csv("latest.csv")  # columns are matched by name
    weights = np.array([0.5, 0.5, 0, 0])
    seen, decision = observed_by_act(market, weights, prices="latest.csv", holdings={"Gold": 10})
    window = table.pct_change().tail(20)
    statistics = [*window.mean(), *window.cov().to_numpy()[np.tril_indices(4)]]
    np.testing.assert_allclose(seen, [*statistics, 0, 0, 100, 0, 1, 1, 1, 1], atol=1e-12)
    last = table.iloc[-1]
    expected = [5 * last["Gold"] / last["Stocks"], 5 * last["Gold"] / last["Bonds"], -10, 0]
    assert list(decision["shares_to_trade"].values()) == pytest.approx(expected, abs=1e-5)


def test_an_inventory_is_observed_as_in_the_simulator():
    chain = as_simulator(
        "inventory_uniform",
        demand={"kind": "periodic", "noise_max": 0, "period": 3, "phase": 0},
        initial_pipeline=1,
        charge_on_sale=True,
    )
    chain.reset(1, torch.Generator())
    for order in (4, 0, 7):
        observation = chain.step(torch.tensor([[order]])).observation.view(3, 4)
    pd.DataFrame({"bolts": observation[:, 3]}).to_csv("sales.csv", index=False)
    given = {"sales": "sales.csv", "stock": [observation[-1, 0].item()], "open_orders": [4, 0, 7]}
    with pytest.warns(UserWarning, match="no date column"):
        seen, decision = observed_by_act(chain, np.array([5]), **given)
    assert seen.tolist() == observation.tolist()
    assert decision["orders"] == {"bolts": 5}


def test_several_echelons_have_a_pipeline_each():
    given = {"sales": SALES, "stock": [1, 2, 3], "open_orders": [[4, 5], [6, 7, 8], [9] * 5]}
    chain = as_simulator("inventory_multi", charge_on_sale=True)
    seen, decision = observed_by_act(chain, np.array([1, 2, 3]), **given)
    assert [seen.ravel()[cells].tolist() for cells in chain.in_transit()] == given["open_orders"]
    assert seen[-1, :3].tolist() == [1, 2, 3]
    assert list(decision["orders"]) == ["echelon_1", "echelon_2", "echelon_3"]


def test_a_policy_trained_for_a_closing_business_comes_with_a_warning():
    given = {"sales": SALES, "stock": [1], "open_orders": [4, 5, 6]}
    with pytest.warns(UserWarning, match="env.charge_on_sale=true"):
        _, decision = observed_by_act(as_simulator("inventory_uniform"), np.array([3]), **given)
    assert list(decision["orders"].values()) == [3]


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_the_command_and_its_refusals(cli):
    run = small_run(
        "run", {"env.file": PRICES, "policy.observe": ["time"]}, env="portfolio_history"
    ).path
    good = [f"prices={PRICES}", "time=0"]
    weights = cli("act", run, *good, "holdings={Stocks: 5, Gold: 2}").json["weights"]
    assert list(weights) == ["Stocks", "Bonds", "Gold", "Property"]
    assert sum(weights.values()) == pytest.approx(1, abs=1e-5)
    pd.read_csv(PRICES).tail(5).to_csv("short.csv", index=False)
    for given, cause in [
        (good[:1], "time="),
        (good[1:], "prices=FILE"),
        (["prices=short.csv", "time=0"], "needs the last 21"),
        ([*good, "columns=[Gold]"], "no prices for Stocks"),
        ([*good, "holdings.Gld=1"], "Did you mean Gold"),
        ([*good, "holdings=[1,2]"], "needs 4 numbers"),
        ([*good, "holdings.Gold=-1"], "at least 0"),
    ]:
        outcome = cli("act", run, *given)
        assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
