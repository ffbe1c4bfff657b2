import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.paper.inventory.demand import draw_demand
from qppo_lightning.envs.paper.inventory.settings import DemandConfig
from qppo_lightning.rollouts.actors import rule_actor
from tests.helpers import returns_of


def test_an_episode_of_two_echelons_by_hand():
    chain = as_simulator(
        "inventory_multi",
        lead_times=[1, 2],
        prices=[5, 3, 1],
        holding_costs=[0.5, 0.25],
        lost_sale_penalties=[2, 1],
        initial_inventory=[4, 3],
        initial_pipeline=[1, 2],
        demand={"noise_max": 0, "phase": 2},  # demand 3, 4, 5
    )
    assert chain.reset(1, torch.Generator()).tolist() == [[4, 3, 0, 0, 1, 2, 0, 0] * 2]
    periods = [
        # orders, then inventory, lost sales, shipped in and demand, then the profit
        ([6, 4], [2, 0, 0, 1, 5, 4, 3, 6], 5 * 3 - 1 * 4 - 0.5 * 2 - 1 * 1),
        ([1, 0], [3, 1, 0, 0, 1, 0, 4, 1], 5 * 4 - 0.5 * 3 - 0.25 * 1),
        ([2, 7], [0, 3, 1, 0, 2, 7, 5, 2], 5 * 4 - 1 * 7 - 0.25 * 3 - 2 * 1),
    ]
    previous = [4, 3, 0, 0, 1, 2, 0, 0]
    for orders, row, profit in periods:
        observation, reward, *_ = chain.step(torch.tensor([orders]))
        assert observation[0].tolist() == previous + row
        assert reward.item() == pytest.approx(profit)
        previous = row


@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.integers(0, 1000))
def test_goods_are_conserved(lead_times, seed):
    n, generator = len(lead_times), torch.Generator().manual_seed(seed)
    costs = {"prices": [1] * (n + 1), "holding_costs": [1] * n, "lost_sale_penalties": [1] * n}
    chain = as_simulator("inventory_uniform", lead_times=lead_times, **costs)

    def goods(observation):
        rows = observation.view(8, -1, 4, n)
        moving = sum(rows[:, -lead:, 2, i].sum(1) for i, lead in enumerate(lead_times))
        return rows[:, -1, 0].sum(1) + moving

    expected = goods(chain.reset(8, generator))
    for _ in range(20):
        orders = torch.randint(21, (8, n), generator=generator)
        observation = chain.step(orders).observation
        _, lost, _, demand = observation.view(8, -1, 4, n)[:, -1, :, 0].T
        expected += orders[:, -1] - (demand - lost)
        assert goods(observation).equal(expected)
        assert (observation >= 0).all()


@given(st.integers(0, 1000))
def test_charging_on_sale_adds_the_change_in_the_cost_of_the_goods_held(seed):
    chains = [as_simulator("inventory_multi", charge_on_sale=flag) for flag in (False, True)]
    for chain in chains:
        start = chain.reset(8, torch.Generator().manual_seed(seed))

    def cost_of_goods(observation):
        rows = observation.view(8, 5, 4, 3)
        moving = sum(rows[:, -lead:, 2, i].sum(1) for i, lead in enumerate(chain.lead_times))
        return chain.config.prices[-1] * (rows[:, -1, 0].sum(1) + moving)

    difference = torch.zeros(8)
    for orders in torch.randint(21, (12, 8, 3), generator=torch.Generator().manual_seed(seed)):
        on_purchase, on_sale = (chain.step(orders) for chain in chains)
        assert on_sale.observation.equal(on_purchase.observation)
        difference += on_sale.reward - on_purchase.reward
        change = cost_of_goods(on_sale.observation) - cost_of_goods(start)
        torch.testing.assert_close(difference, change, atol=1e-3, rtol=0)


def draws(**settings):
    return draw_demand(DemandConfig(**settings), (50, 20_000), torch.Generator().manual_seed(0))


def test_demand_processes_have_their_moments():
    assert draws(kind="uniform").unique().tolist() == list(range(21))
    poisson = draws(kind="poisson", mean=4)
    assert [poisson.mean(), poisson.var()] == pytest.approx([4, 4], rel=0.01)
    wave = (np.arange(1, 51) + 6) % 15
    np.testing.assert_allclose(draws(kind="periodic").mean(1), wave + 3.5, atol=0.07)
    log_level = (draws(kind="merton", mean=1e5)[-1] / 1e5).log()
    assert log_level.var() == pytest.approx(50 * (0.01**2 + 15 * 0.01**2), rel=0.03)


@pytest.mark.parametrize(
    ("env", "rule", "least"),
    [("inventory_merton", "demand_following", 163.5), ("inventory_periodic", "seasonal", 168.5)],
)
def test_rules_that_forecast_reach_the_hand_tuned_ones(env, rule, least):
    chain = as_simulator(env)
    actor = rule_actor(chain.baselines(qppo.Quantile(0.1), 0.99)[rule])
    assert qppo.Quantile(0.1).value(returns_of(chain, actor)) > least
