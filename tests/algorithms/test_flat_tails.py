"""Learning where the tail gives no signal: the start on the mean, ties, and exploration."""

import math
from pathlib import Path

import pytest
import torch
from gymnasium import spaces
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.algorithms.trend import Trend
from qppo_lightning.evaluation.episodes import Validated
from qppo_lightning.policies.heads import CategoricalHead
from qppo_lightning.risk.tracker import QuantileTracker
from tests.helpers import crashing_at, fit, small_run, without_time
from tests.toys import GaussianWalk, Level, ThreeBets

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


class Rising(GaussianWalk):
    """Whatever the action, it pays 1 more each batch up to `top`. One in five also has a `loss`."""

    def __init__(self, loss, top=math.inf):
        super().__init__(horizon=1)
        self.loss, self.top, self.level = loss, top, [0]

    def step(self, action):
        noise, bad = torch.randn(len(action), generator=self.generator), torch.arange(len(action))
        reward = min(self.level[0], self.top) + noise / 10 - self.loss * (bad % 5 == 0)
        return qppo.Step(self.state, reward)


def phases_on(env, batches, **keys):
    """How a run of so many batches of 40 episodes spends them."""

    class Raise(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            env.level[0] = module.progress.iterations

    keys = {**QUICK, "algo.batch_episodes": 40, "algo.group_size": 1, **keys}
    module = qppo.make_module(keys, algo="qppo_gae", env=env, episodes=40 * batches)
    fit(module, callbacks=[Raise()])
    return phases(module)["mean_episodes"] // 40, phases(module)["trial_episodes"] // 40


def phases(module):
    return module.validation.history(module.progress.episodes)


def test_a_risky_way_that_the_mean_prefers_is_left():
    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if module.learns_mean:
                self.bet = module.policy.predict([0, 0, 0, 1])

    task = {"objective": "cvar", "alpha": 0.2, "discount": 1, "episodes": 12_000}
    module, watch = qppo.make_module(QUICK, algo="qppo_gae", env=ThreeBets, **task), Watch()
    fit(module, callbacks=[watch])
    assert (watch.bet, module.policy.predict([0, 0, 0, 1])) == (0, 2)
    assert phases(module)["went_on_from"] == "trial"


def test_training_goes_on_from_the_mean_s_policy_if_the_trial_is_worse():
    class Hinder(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            bias = module.policy.network.output.bias.data
            if len(module.validation.ends) == 1:
                bias.fill_(-50)
            fractions.append(module.progress_fraction)

    fractions = []
    module = qppo.make_module(QUICK, algo="qppo_gae", env=Level, alpha=0.5, episodes=3_200)
    fit(module, callbacks=[Hinder()])
    assert phases(module)["went_on_from"] == "mean"
    assert phases(module)["trial_episodes"] == pytest.approx(3_200 / 5, abs=32)
    assert module.policy.predict([0])[0] == pytest.approx(4, abs=1)
    # The trial starts its schedules afresh, and the mean's policy takes up its own again.
    on_mean = phases(module)["mean_episodes"] // 32
    assert fractions[on_mean] == 0
    assert fractions[-1] == pytest.approx(1 - 32 / (3_200 - phases(module)["trial_episodes"]))


@pytest.mark.parametrize(("top", "tried"), [(4, True), (24, False)])
def test_there_is_no_trial_if_the_mean_rose_for_longer_than_one_lasts(top, tried):
    on_mean, in_trial = phases_on(Rising(loss=20, top=top), 100)
    assert (in_trial > 0) == tried
    assert on_mean < 50


@pytest.mark.parametrize(("top", "late"), [(24, False), (40, True)])
def test_a_long_rise_that_validation_does_not_share_keeps_the_trial(top, late):
    """So it is where exploration has a cost, and shrinks."""

    class RisingInTraining(Rising):
        def for_validation(self):
            return Rising(self.loss)

    on_mean, in_trial = phases_on(RisingInTraining(loss=20, top=top), 100)
    assert on_mean > top
    assert (on_mean >= 50, in_trial > 0) == (late, True)


@pytest.mark.parametrize(
    ("loss", "batches", "on_mean"),
    [(0, 80, 80), (60, 80, 64), (60, 50, 50)],
    ids=["the tail has less to gain", "it has more", "it has too few batches left"],
)
def test_a_rising_mean_goes_on_while_the_tail_would_gain_less(loss, batches, on_mean):
    assert phases_on(Rising(loss), batches) == (on_mean, 0)


def test_a_run_that_only_trained_for_the_mean_says_so(cli):
    words = "algo=qppo_gae env=tests.toys:Level episodes=40 evaluation.episodes=50"
    assert "All episodes trained for the mean" in cli("train", *words.split()).out


@pytest.mark.parametrize(("max_steps", "size"), [(10**7, 819), (600_000, 300), (50_000, 102)])
def test_a_small_budget_still_holds_a_hundred_batches_for_the_tail(max_steps, size):
    """A batch has at most about 16,000 steps and at least 2,048, here 20 to an episode."""
    keys = {"algo.mean_start": False, "max_steps": max_steps}
    module = qppo.make_module(keys, algo="qppo_gae", env=GaussianWalk(horizon=20))
    assert module.collector.batch_episodes == size


@pytest.mark.parametrize(("length", "last"), [(10, 0.3), (100, 0.75), (250, 0.9), (1_000, 0.95)])
def test_lambda_falls_only_until_the_trace_spans_a_25th_of_an_episode(monkeypatch, length, last):
    keys = {**QUICK, "algo.mean_start": False, "algo.gamma": 1, "algo.batch_episodes": 40}
    module = qppo.make_module(
        keys, algo="qppo_gae", env=GaussianWalk(horizon=length), discount=1, episodes=40
    )
    fit(module)
    module.tracker.steps += 100  # the critic has had its practice
    episodes, used = module.collector.sample(2, torch.Generator()), set()
    monkeypatch.setattr(module, "gae", lambda _, reward, *rest: used.add(rest[-1]) or reward)
    module.compute_advantages(episodes)
    assert list(used) == [pytest.approx(last)]


@pytest.mark.parametrize("iteration", [2, 9])  # on the mean, and in the trial
def test_a_run_resumes_exactly_in_any_phase(iteration):
    settings = {"env": "tests.toys:Level", "algo": "qppo_gae", "checkpoint_seconds": 0}
    whole = small_run("whole", QUICK, **settings)
    spent = whole.results["mean_start"]
    assert 2 < spent["mean_episodes"] / 40 < 8 < sum(list(spent.values())[:2]) / 40
    with crashing_at(iteration):
        small_run("broken", QUICK, **settings)
    assert without_time(qppo.resume("broken").results) == without_time(whole.results)
    assert Path("broken/metrics.csv").read_text() == Path("whole/metrics.csv").read_text()


def test_a_limit_trains_for_its_objective_from_the_start():
    limited = qppo.make_module(algo="qppo_gae", env=Level, limit={"floor": 0})
    assert qppo.make_module(algo="qppo_gae", env=Level).learns_mean
    assert not limited.learns_mean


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


def test_the_tail_s_own_updates_learn_from_successes_above_a_flat_tail():
    plain = {**QUICK, "algo.mean_start": False, "algo.smoothing": 0, "algo.batch_episodes": 200}
    learned = {}
    for floor in (True, False):
        keys = {**plain, "algo.quantile_floor": floor, "algo.quantile_lr": 1e-9}
        module = qppo.make_module(
            keys, algo="qppo_gae", env=Lottery, objective="cvar", episodes=4_000
        )
        fit(module)
        output = module.policy.output(module.policy.scale(torch.zeros(1, 1)))
        learned[floor] = output.softmax(1)[0, 1].item()
    assert learned[True] > 0.85 > learned[False]


@pytest.mark.parametrize("objective", ["quantile", "cvar"])
@pytest.mark.parametrize("mean_start", [False, True])
def test_tied_batches_leave_the_policy_alone_and_keep_the_losses_small(objective, mean_start):
    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, output, *_):
            tied = not output["returns"].any()
            seen.append((tied, output["metrics"]["loss"], module.policy.predict([0])[0]))

    seen, keys = [], {**QUICK, "algo.mean_start": mean_start, "algo.group_size": 1}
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

    keys = {**QUICK, "algo.mean_start": False}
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


@pytest.mark.parametrize(
    ("shift", "scale", "rises"),
    [(1, 1, True), (0, 1, False), (0.02, 1, False), (0, 0.3, True), (0.5, 3, False)],
)
def test_a_rise_is_a_better_tail_or_a_better_mean_at_no_cost_to_it(shift, scale, rises):
    trend, noise = Trend(), torch.randn(2_000, generator=torch.Generator().manual_seed(0))
    trend.add(noise)
    assert not trend.rose(qppo.CVaR(0.1))
    trend.add(shift + scale * noise)
    assert trend.rose(qppo.CVaR(0.1)) == rises


@pytest.mark.parametrize(("later", "waits"), [(0.0, 0), (1.0, 3)])
def test_a_flat_validation_counts_only_once_training_has_found_a_success(later, waits):
    validation = qppo.QPO(GaussianWalk(), task=qppo.Task(episodes=None)).validation
    validation.trend.add(torch.zeros(10))
    for _ in range(4):
        validation.trend.add(torch.full((500,), later))
        validation.check_gain(Validated(torch.full((50,), later), 0.0), qppo.CVaR(0.1))
    assert validation.wait_count == waits
