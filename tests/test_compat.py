"""Programs that were written against earlier releases."""

import pytest
import torch
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.algorithms.base import Algorithm, networks_only_autocast
from tests.helpers import fit, small_run
from tests.toys import GaussianWalk

TASK = qppo.Task(episodes=512)


def weights(module):
    fit(module)
    return module.policy.state_dict()


@pytest.mark.parametrize("parent", [qppo.QPPO, qppo.QPO, qppo.QPPOGAE, qppo.PPO, qppo.SPSA])
def test_overrides_under_old_and_new_names_are_each_called_once(parent):
    calls = []

    class Mixin:
        def descend(self, loss):
            calls.append("descend")
            super().descend(loss)

    class Old(Mixin, parent):
        def conclude(self, episodes):
            calls.append("conclude")
            return super().conclude(episodes)

        def total(self, values):
            calls.append("total")
            return super().total(values)

    class New(Old):
        def optimize(self, loss):
            calls.append("optimize")
            super().optimize(loss)

    module = New(GaussianWalk(), task=TASK)
    steps = fit(module).global_step
    assert calls.count("descend") == calls.count("optimize") == steps
    assert calls.count("conclude") == module.progress.iterations < calls.count("total")
    plain = weights(parent(GaussianWalk(), task=TASK))
    torch.testing.assert_close(module.policy.state_dict(), plain, rtol=0, atol=0)


@pytest.mark.parametrize("on_class", [True, False])
def test_a_patch_under_the_old_name_takes_effect_and_can_be_undone(monkeypatch, on_class):
    module, seen, conclude = qppo.PPO(GaussianWalk(), task=TASK), [], qppo.PPO.conclude

    def patched(*arguments):
        seen.append(len(arguments[-1]))
        return conclude(module, arguments[-1])

    monkeypatch.setattr(qppo.PPO if on_class else module, "conclude", patched)
    fit(module)
    monkeypatch.undo()
    fit(qppo.PPO(GaussianWalk(), task=TASK))
    assert seen == [256, 256]


def test_an_algorithm_in_the_old_words_learns_as_reinforce_does():
    class Own(Algorithm):
        config_class = qppo.PolicyGradientConfig

        @networks_only_autocast
        def training_step(self, batch, batch_idx):
            episodes = self.sample(self.next_batch_size(), self.generator)
            self.follow_limit(episodes)
            output = self.policy_output(episodes)
            advantage = self.advantage(episodes["next", "return"][:, -1])
            gain = (advantage * self.log_prob(episodes, output).sum(1)).mean()
            self.descend(-gain - self.entropy_gain(output, 0.1))
            self.diagnostics["spent"] = self.average(torch.tensor(self.spent))
            return self.conclude(episodes)

    class Short(Own):
        def training_step(self, batch, batch_idx):
            episodes = self.collect()
            self.score_function_step(episodes, episodes["next", "return"][:, -1], 0.1)
            return self.conclude(episodes)

    config = qppo.PolicyGradientConfig(entropy_bonus=0.1, group_size=2)
    expected = weights(qppo.REINFORCE("zero_mean", config, TASK))
    for algorithm in (Own, Short):
        torch.testing.assert_close(weights(algorithm("zero_mean", config, TASK)), expected)


@pytest.mark.parametrize(
    ("parent", "names"),
    [
        (qppo.QPO, "sample next_batch_size policy_output log_prob entropy_gain advantage"),
        (qppo.QPPO, "follow_limit measure_signal smoothing_width log_prob entropy_gain"),
        (qppo.QPPOGAE, "follow_limit credit chance entropy_gain at_every_step clipped_steps"),
        (qppo.PPO, "sample next_batch_size track_remaining remaining_scale at_every_step"),
        (qppo.SPSA, "sample next_batch_size"),
        (qppo.Pathwise, "next_batch_size follow_limit gain"),
    ],
)
def test_overrides_of_helpers_are_called_and_change_nothing_through_super(parent, names):
    calls = set()

    def recording(name):
        def override(self, *arguments, **options):
            calls.add(name)
            return getattr(super(own, self), name)(*arguments, **options)

        return override

    own = type("Own", (parent,), {name: recording(name) for name in names.split()})
    found, plain = (weights(each("portfolio3", task=TASK)) for each in (own, parent))
    assert calls == set(names.split())
    torch.testing.assert_close(found, plain, rtol=0, atol=0)


def test_an_override_of_the_batch_size_decides_it():
    own = type("Own", (qppo.QPO,), {"next_batch_size": lambda self: 64})
    module = own(GaussianWalk(), task=TASK)
    fit(module)
    assert module.progress.iterations == 512 // 64


@pytest.mark.parametrize("own", [None, Callback()])
def test_validation_ends_a_run_under_a_user_s_trainer_and_callbacks(own):
    class Own(qppo.QPO):
        def configure_callbacks(self):
            return own

    task = qppo.Task(episodes=None, patience=1, max_steps=10**6)
    module = (Own if own else qppo.QPO)(GaussianWalk(), qppo.QPOConfig(lr=1e-12), task)
    callbacks = fit(module).callbacks
    assert module.progress.iterations == 20  # the first validation, and one without a gain
    assert own is None or own in callbacks


def test_each_hook_of_a_simulator_is_still_called():
    calls = set()

    def recording(name):
        def hook(self, *arguments, **options):
            calls.add(name)
            return getattr(qppo.Simulator, name)(self, *arguments, **options)

        return hook

    names = ["most_at_once", "step_info", "note_limit", "restore_rule", "mirrored", "describe"]
    names += ["for_validation", "for_evaluation", "baselines", "metrics", "trace", "close"]
    simulator = type("Hooked", (GaussianWalk,), {name: recording(name) for name in names})
    with pytest.warns(qppo.QppoWarning, match="no mirror"):
        small_run("run", {"limit.floor": -9, "algo.mirror_market": True}, env=simulator)
    assert calls == set(names)
