"""Search in the weights, and learning from replayed steps."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import qppo_lightning as qppo
from qppo_lightning.algorithms.replay import entropic_loss
from tests.helpers import fit
from tests.toys import GaussianWalk, LatePayoff, Level, SharedWalk


@pytest.mark.filterwarnings("ignore:All .* returns")
@pytest.mark.parametrize(
    ("objective", "alpha", "best"), [("quantile", 0.1, 2.72), ("cvar", 0.1, 2.25), ("mean", 0.1, 4)]
)
def test_pgpe_finds_the_closed_form(objective, alpha, best):
    module = qppo.make_module(
        {"algo.batch_episodes": 400},
        algo="pgpe",
        env=Level,
        objective=objective,
        alpha=alpha,
        episodes=24_000,
    )
    fit(module)
    assert module.policy.predict([0])[0] == pytest.approx(best, abs=0.4)


@pytest.mark.parametrize("pairs", [200, 2_000])
def test_pgpe_steps_no_further_than_a_pair_lies_apart(pairs):
    keys = {"algo.batch_episodes": 2 * pairs, "algo.perturbation": 0.1, "algo.lr": 0.5}
    module = qppo.make_module(keys, algo="pgpe", env=Level, episodes=2 * pairs, alpha=0.01)
    before = torch.nn.utils.parameters_to_vector(module.policy.network.parameters()).clone()
    fit(module)
    step = torch.nn.utils.parameters_to_vector(module.policy.network.parameters()) - before
    assert step.norm().item() == pytest.approx(0.2 * 2**0.5, rel=0.01)  # a weight and a bias


class TwoBets(SharedWalk):
    """N(2, 9) or N(1, 0.25)."""

    action_space = spaces.Discrete(2)

    def step(self, action):
        noise = super().step(torch.zeros(len(action), 1)).reward
        return qppo.Step(self.state, torch.where(action == 0, 2 + 3 * noise, 1 + noise / 2))


@pytest.mark.parametrize(("objective", "best"), [("mean", 0), ("cvar", 1)])
@pytest.mark.parametrize("algo", ["pgpe", "replay"])
def test_the_objective_decides_among_choices(algo, objective, best):
    keys = {"algo.updates": 200, "policy.widths": [8]} if algo == "replay" else {}
    task = {"objective": objective, "episodes": 3_000, "algo.batch_episodes": 100}
    module = qppo.make_module(keys, task, algo=algo, env=TwoBets)
    fit(module)
    assert module.policy.predict([0]) == best


@pytest.mark.parametrize("beta", [-0.5, 0.3, 1.0])
def test_the_critic_s_loss_is_least_at_the_entropic_risk(beta):
    targets, grid = torch.tensor([-2.0, 0, 0.5, 1]), torch.linspace(-2, 1, 301)
    losses = torch.stack([entropic_loss(q - targets, torch.tensor(beta)) for q in grid])
    risk = -np.log(np.exp(-beta * targets.numpy()).mean()) / beta
    assert grid[losses.argmin()].item() == pytest.approx(risk, abs=0.01)


def test_the_buffer_keeps_its_bound():
    keys = {"algo.buffer_mb": 0.01, "algo.updates": 2}
    module = qppo.make_module(keys, algo="replay", env=LatePayoff, episodes=200)
    fit(module)
    stored = [own for own in module.transitions.state_dict().values() if torch.is_tensor(own)]
    assert 0.005 * 2**20 < sum(own.nbytes for own in stored) <= 0.01 * 2**20


def test_an_actor_keeps_the_time_and_the_discounted_sum():
    keys = {"policy.observe": ["time", "return"], "discount": 0.5}
    module = qppo.make_module(keys, algo="qppo_gae", env=GaussianWalk(3), episodes=64)
    fit(module)
    qppo.save_policy(module.policy, "policy.pt")
    policy = qppo.load_policy("policy.pt")
    act = policy.actor()
    actions = [act([0]), act([0], reward=4), act([0], reward=2)]
    expected = [policy.predict([0], time=t, return_so_far=r) for t, r in enumerate([0, 4, 5])]
    assert np.ravel(actions) == pytest.approx(np.ravel(expected))
    assert actions[2] != pytest.approx(policy.predict([0], time=2, return_so_far=6))
