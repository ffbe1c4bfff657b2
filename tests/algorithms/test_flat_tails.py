"""Learning where the tail gives no signal: ties and exploration."""

import math

import pytest
import torch
from gymnasium import spaces
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.evaluation.episodes import Validated
from qppo_lightning.policies.heads import CategoricalHead
from qppo_lightning.risk.tracker import QuantileTracker
from tests.helpers import fit
from tests.toys import GaussianWalk

pytestmark = pytest.mark.filterwarnings("ignore:All .* returns")
QUICK = {"algo.epochs": 1, "algo.minibatch_episodes": 64, "policy.widths": [8], "algo.lr": 0.03}


class Lottery(GaussianWalk):
    """Action 1 wins 100 one time in twenty. All else pays nothing, so every tail is flat."""

    action_space = spaces.Discrete(2)

    def step(self, action):
        lucky = torch.rand(len(action), generator=self.generator) < 0.05
        return qppo.Step(self.state, 100.0 * (lucky & (action == 1)))


class LateSuccess(GaussianWalk):
    """Pays nothing in its first batches."""

    batches = 0

    def step(self, action):
        self.batches += 1 / self.horizon
        return qppo.Step(self.state, super().step(action).reward * (self.batches > 8))


@pytest.mark.parametrize(("max_steps", "size"), [(10**7, 819), (600_000, 300), (50_000, 102)])
def test_a_small_budget_still_holds_a_hundred_batches_for_the_tail(max_steps, size):
    """A batch has at most about 16,000 steps and at least 2,048, here 20 to an episode."""
    keys = {"max_steps": max_steps}
    module = qppo.make_module(keys, algo="qppo_gae", env=GaussianWalk(horizon=20))
    assert module.collector.batch_episodes == size


@pytest.mark.parametrize(("length", "last"), [(10, 0.3), (100, 0.75), (250, 0.9), (1_000, 0.95)])
def test_lambda_falls_only_until_the_trace_spans_a_25th_of_an_episode(monkeypatch, length, last):
    keys = {**QUICK, "algo.gamma": 1, "algo.batch_episodes": 40}
    module = qppo.make_module(
        keys, algo="qppo_gae", env=GaussianWalk(horizon=length), discount=1, episodes=40
    )
    fit(module)
    module.tracker.steps += 100  # the critic has had its practice
    episodes, used = module.collector.sample(2, torch.Generator()), set()
    monkeypatch.setattr(module, "gae", lambda _, reward, *rest: used.add(rest[-1]) or reward)
    module.compute_advantages(episodes)
    assert list(used) == [pytest.approx(last)]


@pytest.mark.parametrize(
    ("returns", "lifted"),
    [
        ([0] * 12 + [1, 2, 3, 4, 5, 6, 7, 8], 2),  # the others' 0.25-quantile
        ([0] * 4 + list(range(1, 17)), -1),  # the tail reaches past the tie
        ([0] * 20, -1),
    ],
)
def test_the_quantile_is_lifted_only_above_a_flat_tail(returns, lifted):
    tracker = QuantileTracker([0.25])
    tracker.estimate.fill_(-1)
    tracker.lift_above_ties(torch.tensor(returns).float(), 0.25)
    assert tracker.estimate.item() == lifted


def test_the_tail_s_own_updates_learn_from_successes_above_a_flat_tail(monkeypatch):
    plain = {**QUICK, "algo.smoothing": 0, "algo.batch_episodes": 200}
    learned = {}
    for floor in (True, False):
        if not floor:
            monkeypatch.setattr(QuantileTracker, "lift_above_ties", lambda *_: None)
        keys = {**plain, "algo.quantile_lr": 1e-9}
        module = qppo.make_module(
            keys, algo="qppo_gae", env=Lottery, objective="cvar", episodes=4_000
        )
        fit(module)
        output = module.policy.output(module.policy.scale(torch.zeros(1, 1)))
        learned[floor] = output.softmax(1)[0, 1].item()
    assert learned[True] > 0.85 > learned[False]


@pytest.mark.parametrize("objective", ["quantile", "cvar"])
def test_tied_batches_leave_the_policy_alone_and_keep_the_losses_small(objective):
    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, output, *_):
            tied = not output["returns"].any()
            seen.append((tied, output["metrics"]["loss"], module.policy.predict([0])[0]))

    seen, keys = [], {**QUICK, "algo.group_size": 1}
    env = LateSuccess(horizon=3)
    module = qppo.make_module(keys, algo="qppo_gae", env=env, objective=objective, episodes=384)
    start = module.policy.predict([0])[0]
    fit(module, callbacks=[Watch()])
    assert {tied for tied, *_ in seen} == {True, False}
    assert max(loss for _, loss, _ in seen) < 1e5
    assert all(action == start for tied, _, action in seen if tied)


def test_the_critic_s_loss_stays_small_where_every_episode_pays_the_same_costs():
    class Stuck(GaussianWalk):
        def step(self, action):
            return qppo.Step(self.state, -torch.ones(len(action)), torch.zeros(len(action)) > 0)

    keys = QUICK
    module = qppo.make_module(keys, algo="qppo_gae", env=Stuck(20), objective="cvar", episodes=40)
    assert fit(module).callback_metrics["value_loss"] < 1e4


def test_the_log_barrier_pushes_only_unlikely_choices_that_are_allowed():
    head = CategoricalHead(spaces.Discrete(4))
    logits = torch.tensor([[0.0, 0, -30, 5], [0, 0.5, 1, 0]], requires_grad=True)
    barrier = head.log_barrier(head.restrict(logits, torch.tensor([[True, True, True, False]] * 2)))
    # One of the first row's three choices has log p = -30 - log 2, short of log(1 / 12).
    assert barrier.item() == pytest.approx((-30 - math.log(2) + math.log(12)) / 3 / 2)
    barrier.backward()
    assert logits.grad.flatten().tolist() == pytest.approx([-1 / 12, -1 / 12, 1 / 6, *[0] * 5])


@pytest.mark.parametrize(("later", "waits"), [(0.0, 0), (1.0, 3)])
def test_a_flat_validation_counts_only_once_training_has_found_a_success(later, waits):
    module = qppo.QPO(GaussianWalk())
    for batch in (0.0, later, later, later, later):
        module.validations.note_training(torch.full((500,), batch))
        module.validations.record(
            Validated(torch.full((50,), later), 0.0), module.policy, module.progress
        )
    assert module.validations.stalls == waits
