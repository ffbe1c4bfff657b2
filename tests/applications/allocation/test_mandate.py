"""Bounds, fees and group limits, and trades in whole shares."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import optimize

import qppo_lightning as qppo
from qppo_lightning.applications.allocation.baselines import search_spaces
from qppo_lightning.applications.allocation.mandate import Mandate
from qppo_lightning.applications.allocation.rounding import accepted_trades
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.risk import portfolios
from tests.shops import TINY_MARKET, random_prices, write_table

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
NAMES = ["A", "B", "C", "D", "E"]
PRICES = random_prices(160, [0.004, 0.006, 0.03, 0.015, 0.02])
ASSETS = """Ticker,Min weight,max_weight,fee,Group
A,,0.3,0.0002,U.S. bonds
B,0.05,,,U.S. bonds
C,10%,0.15,1%,Stocks
D,,,,Stocks
E,,0.5,,
"""
LIMITS = {"U.S. bonds": 0.45, "stocks": 0.35}
LOW, HIGH = np.array([0, 0.05, 0.1, 0, 0]), np.array([0.3, 1, 0.15, 1, 0.5])
MEMBERS = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]], bool)
BOUNDS = portfolios.Bounds(LOW, HIGH, MEMBERS, np.array([0.45, 0.35]))
FEES = np.array([0.0002, 0.001, 0.01, 0.001, 0.001])


def breach(weights, bounds=BOUNDS):
    in_groups = weights @ bounds.members.T - bounds.limits
    return max((bounds.low - weights).max(), (weights - bounds.high).max(), in_groups.max())


def portfolio_of(assets=ASSETS, limits=LIMITS, **settings):
    Path("assets.csv").write_text(assets)
    file = write_table("prices.csv", PRICES, NAMES, "D")
    return as_simulator(
        "allocation", file=file, assets="assets.csv", group_limits=limits, **settings
    )


def random_bounds(rng, assets):
    low = rng.uniform(0, 1 / assets, assets) * (rng.random(assets) < 0.5)
    members = rng.integers(3, size=assets) == np.arange(2)[:, None]
    high = low + rng.uniform(0, 0.8, assets) * (rng.random(assets) < 0.9)
    return portfolios.Bounds(low, high, members, members @ low + rng.uniform(0, 0.6, 2))


@given(st.integers(0, 10**6), st.integers(2, 9), st.sampled_from([0.1, 3, 30]))
def test_any_weights_are_brought_within_any_mandate_that_can_hold(seed, assets, spread):
    rng = np.random.default_rng(seed)
    bounds = random_bounds(rng, assets)
    assume(bounds.most(np.ones(assets)) >= 1 and bounds.members.any(1).all())
    scores = torch.tensor(rng.normal(0, spread, (20, assets))).float().requires_grad_()
    mandate, listed = Mandate(bounds, np.zeros(assets), ["a", "b"]), torch.ones(20, assets)
    kept = mandate.keep(scores.softmax(1), listed)
    assert breach(kept.detach().numpy(), bounds) < 1e-6
    torch.testing.assert_close(kept.sum(1), torch.ones(20))
    torch.testing.assert_close(mandate.keep(kept, listed), kept, atol=1e-5, rtol=0)
    assert torch.autograd.grad(kept[:, 0].sum(), scores)[0].isfinite().all()


def test_they_are_the_nearest_by_relative_entropy_and_have_its_gradient():
    wanted, mandate = np.array([0.5, 0.2, 0.02, 0.18, 0.1]), Mandate(BOUNDS, FEES, ["a", "b"])
    nearest = optimize.minimize(
        lambda weights: weights @ np.log(weights / wanted),
        np.full(5, 0.2),
        bounds=list(zip(LOW + 1e-9, HIGH, strict=True)),
        constraints=[
            optimize.LinearConstraint(MEMBERS * 1.0, ub=BOUNDS.limits),
            optimize.LinearConstraint(np.ones(5), 1, 1),
        ],
        tol=1e-12,
    )
    weights, listed = torch.tensor(wanted[None], requires_grad=True), torch.ones(1, 5).double()
    np.testing.assert_allclose(mandate.keep(weights, listed).detach()[0], nearest.x, atol=1e-5)
    assert torch.autograd.gradcheck(lambda own: mandate.keep(own, listed), weights)


@pytest.mark.parametrize("cash", [False, True])
def test_every_rule_and_a_random_policy_keep_the_mandate_and_pay_each_asset_s_fee(cash):
    portfolio, noise = portfolio_of(cash=cash), torch.Generator().manual_seed(0)
    actors = [lambda _: 3 * torch.randn(1, 5, 3, generator=noise)]
    for name, space in search_spaces(portfolio.config, 0.1).items():
        own = {key: values[0] for key, values in space.items()}
        actors.append(portfolio.restore_rule({**own, "rule": name, "pace": 0.2}).act)
    for act in actors:
        for _ in portfolio.begin_walk(range(100, 130), None):
            before = portfolio.weights
            portfolio.step(act(portfolio.observe()))
            info = portfolio.step_info()
            assert breach(info["weight"].numpy()) < 1e-6
            fee = (info["weight"] - before).abs().numpy() @ FEES
            assert info["fee"].item() == pytest.approx(fee.item(), rel=1e-4)


def test_the_optimisers_agree_with_skfolio_under_a_mandate():
    skfolio = pytest.importorskip("skfolio")
    returns = pd.DataFrame(PRICES, columns=NAMES).pct_change().dropna()
    terms = {"min_weights": LOW, "max_weights": HIGH}
    terms["linear_constraints"] = ["A + B <= 0.45", "C + D <= 0.35"]
    for ours, measure in (
        (portfolios.minimum_variance(returns.cov().to_numpy(), BOUNDS), "VARIANCE"),
        (portfolios.minimum_cvar(returns.to_numpy(), BOUNDS, 0.1), "CVAR"),
    ):
        theirs = pytest.importorskip("skfolio.optimization").MeanRisk(
            risk_measure=skfolio.RiskMeasure[measure], cvar_beta=0.9, **terms
        )
        np.testing.assert_allclose(ours, theirs.fit(returns).weights_, atol=1e-3)


@pytest.mark.parametrize(
    ("assets", "limits", "cause"),
    [
        ("name,min_weight\nA,0.6\nB,0.6", {}, "add up to 1.2"),
        ("name,min_weight,max_weight\nA,0.6,0.5", {}, "A: min_weight=0.6 is above"),
        ("name,max_weight\nA,30", {}, "A: max_weight must be"),
        (ASSETS, {"Stocks": 0.05}, "in Stocks add up to 0.1, above its limit"),
        (ASSETS, {"U.S. bonds": 0.1, "Stocks": 0.2}, "a weight of only 0.8"),
        (ASSETS, {"Stock": 0.5}, "Did you mean Stocks"),
        (ASSETS, {"Stocks": 40}, "from 0 to 1"),
    ],
)
def test_a_mandate_that_cannot_hold_is_refused(assets, limits, cause):
    with pytest.raises(qppo.InputError, match=cause):
        portfolio_of(assets, limits)


def test_a_misspelt_group_is_named():
    with pytest.warns(qppo.QppoWarning, match="Stokcs has no limit"):
        portfolio_of(ASSETS.replace("D,,,,Stocks", "D,,,,Stokcs"), {"Stocks": 0.5})


@given(st.integers(0, 10**6), st.sampled_from([0, 40]))
def test_whole_shares_are_affordable_and_as_near_as_a_search_finds(seed, least):
    rng, fees = np.random.default_rng(seed), np.full(3, 0.01)
    prices, cash = rng.uniform(15, 60, 3), rng.choice([0, 50.0])
    held = rng.integers(0, 4, 3) * prices + 0.5 * prices
    wanted = rng.dirichlet(np.ones(3)) * 0.98 * (held.sum() + cash) - held
    found = accepted_trades(wanted, held, cash, fees, portfolios.Bounds.of(1, 3), prices, least)

    def allowed(trades):
        sized = (trades == 0) | ((np.abs(trades) >= least) & (trades * wanted > 0))
        paid = trades.sum() + fees @ np.abs(trades) <= cash + 1e-9
        return paid and sized.all() and (held + trades >= 0).all()

    np.testing.assert_allclose(found / prices, (found / prices).round(), atol=1e-9)
    assert allowed(found)
    every = np.array(list(itertools.product(range(-3, 12), repeat=3))) * prices
    nearest = next(filter(allowed, every[np.abs(every - wanted).sum(1).argsort()]))
    assert np.abs(found - wanted).sum() <= 1.05 * np.abs(nearest - wanted).sum()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mandate")
    (folder / "assets.csv").write_text(ASSETS)
    prices = pd.DataFrame(PRICES, pd.date_range("2021-01-04", periods=160), NAMES)
    given = {"env.file": prices, "env.assets": pd.read_csv(folder / "assets.csv")}
    given["env.group_limits"] = LIMITS
    return qppo.train(TINY_MARKET, given, env="allocation", out=folder / "run"), prices


@pytest.mark.parametrize(
    "keys", [{"whole_shares": True}, {"min_trade": 900}, {"whole_shares": True, "min_trade": 900}]
)
def test_trades_for_a_broker_keep_the_mandate_and_state_the_rest(run, keys):
    holdings = pd.Series({"A": 150, "C": 3, "E": 20, "cash": 5_000}, name="shares")
    trades = qppo.act(run[0], prices=run[1], holdings=holdings, **keys)
    spent = trades["shares"] * PRICES[-1]
    left = 5_000 - spent.sum() - FEES @ spent.abs()
    assert trades.attrs["cash_left"] == pytest.approx(left, abs=1e-4)
    assert -1e-4 < left < 900
    assert ((spent == 0) | (spent.abs() > keys.get("min_trade", 0) - 1e-4)).all()
    assert (trades["shares"].dtype == int) == ("whole_shares" in keys)
    after = (spent + np.array([150, 0, 3, 0, 20]) * PRICES[-1]).to_numpy()
    np.testing.assert_allclose(after / (after.sum() + left), trades["weight"], atol=1e-6)
    assert breach(trades["weight"].to_numpy()) < 1e-6
    assert not trades["flag"].str.contains("mandate").any()


def test_a_bound_that_whole_shares_cannot_keep_is_flagged(run):
    trades = qppo.act(run[0], prices=run[1], cash=250, whole_shares=True)
    assert "outside the mandate" in trades.attrs["flags"]["C"][0]
    with pytest.raises(qppo.InputError, match="need holdings"):
        qppo.act(run[0], prices=run[1], whole_shares=True)
