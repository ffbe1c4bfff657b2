"""Small problems that are really learned, under a plain Lightning Trainer."""

import lightning
import numpy as np
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.config import catalog
from qppo_lightning.risk import quantile
from qppo_lightning.runs.devices import make_trainer, resolve_devices
from tests.helpers import ALGORITHMS, EXAMPLE_FILES, ONE_PASS, fit, greedy_returns
from tests.toys import ThreeBets

TAIL_ALGORITHMS = (qppo.QPO, qppo.QPPO, qppo.QPPOGAE)


def chosen_bet(algorithm, **task):
    known = algorithm.config_class.__dataclass_fields__
    keys = {key: own for key, own in {**ONE_PASS, "group_size": 2}.items() if key in known}
    config = algorithm.config_class(**keys)
    task = qppo.Task(alpha=0.2, discount=1, episodes=15_000, **task)
    module = algorithm(ThreeBets(), config, task, qppo.PolicyConfig(widths=[16]))
    fit(module)
    return module.policy.predict([0, 0, 0, 1])


@pytest.mark.parametrize("algorithm", TAIL_ALGORITHMS)
@pytest.mark.parametrize(("objective", "best"), [("quantile", 1), ("cvar", 2)])
def test_each_objective_finds_its_own_best_bet(algorithm, objective, best):
    assert chosen_bet(algorithm, objective=objective) == best


@pytest.mark.parametrize("algorithm", [qppo.PPO, qppo.REINFORCE])
def test_mean_based_algorithms_find_the_best_mean(algorithm):
    assert chosen_bet(algorithm) == 0


@pytest.mark.parametrize(("mean_weight", "best"), [(0.1, 2), (0.9, 0)])
def test_the_mean_cvar_mix_moves_between_them(mean_weight, best):
    assert chosen_bet(qppo.QPPOGAE, objective="mean_cvar", mean_weight=mean_weight) == best


def test_a_user_s_distortion_is_maximised():
    assert chosen_bet(qppo.QPPO, objective="examples.objectives:MostlyTail") == 2


@pytest.mark.parametrize("algo", ["qpo", "qppo", "qppo_gae"])
def test_a_smooth_distortion_is_followed_on_a_grid_of_quantiles(algo):
    objective = "examples.objectives:WorstOfThree"
    module = qppo.make_module(
        {"env.horizon": 2}, algo=algo, env="zero_mean", objective=objective, episodes=20_000
    )
    fit(module)
    assert module.policy.predict([[1, 4, 9], [9, 1, 4], [4, 9, 1]]).tolist() == [0, 1, 2]


@pytest.mark.parametrize("algo", ["qpo", "qppo", pytest.param("qppo_gae", marks=pytest.mark.slow)])
def test_the_smallest_level_is_learned(algo):
    module = qppo.make_module(algo=algo, env="zero_mean")
    fit(module)
    assert quantile(greedy_returns(module, 20_000), 0.25) > -1.7


@pytest.mark.parametrize(("alpha", "level"), [(0.01, 1), (0.99, 9)])
@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
def test_extreme_levels_train_on_grown_batches(algo, alpha, level):
    extra = {"env.horizon": 2, "algo.lr": 0.01}
    module = qppo.make_module(extra, algo=algo, env="zero_mean", alpha=alpha, episodes=60_000)
    assert (
        module.collector.batch_episodes == 300 * 8
    )  # groups, of which three are expected in the tail
    fit(module)
    states = np.array([[1, 4, 9], [9, 1, 4], [4, 9, 1]])
    assert states[range(3), module.policy.predict(states)].tolist() == [level] * 3


def test_ppo_chases_the_drift_where_qppo_hedges():
    market = {"env.horizon": 10, "env.window": 2, "env.time_step": 0.1}
    weights = {}
    for algo in ("ppo", "qppo"):
        module = qppo.make_module(market, algo=algo, env="portfolio3", episodes=30_000)
        fit(module)
        start = module.simulator.reset(200, torch.Generator().manual_seed(0))
        weights[algo] = module.policy.predict(start.numpy()).mean(0)
    assert weights["ppo"][2] > 0.9
    assert weights["qppo"][1:] == pytest.approx([0.5, 0.5], abs=0.08)


@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("env", catalog.names("env"))
def test_every_algorithm_moves_the_policy_in_every_environment(env, preset):
    extra = {"algo.batch_episodes": 16, "algo.warmup_episodes": 16}
    if env in EXAMPLE_FILES:
        extra.update({"env.file": EXAMPLE_FILES[env], "base_rule": None})
    for algo in ALGORITHMS:
        alone = {"algo.weight_decay": 0} if algo == "spsa" else {"algo.entropy_bonus": 0}
        module = qppo.make_module(
            extra, alone, algo=algo, env=env, preset=preset, alpha=0.5, episodes=16
        )
        fit(module)
        assert module.progress.episodes >= 16
        # The bias starts at zero and is never decayed, so only the returns can have moved it.
        if (algo, preset) != ("qpo", "paper"):  # whose episodes may all lie above the quantile
            assert module.policy.network.output.bias.any(), algo


def test_lightning_s_own_logger_and_checkpoints_work(tmp_path):
    def module():
        return qppo.QPPO("zero_mean", task=qppo.Task(episodes=1024))

    whole, first, second = module(), module(), module()
    fit(whole)
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    trainer = fit(first, limit_train_batches=2, logger=logger, log_every_n_steps=1)
    trainer.save_checkpoint("half.ckpt")
    assert trainer.logged_metrics["episodes"] == 512
    lightning.Trainer(max_epochs=2, logger=False, accelerator="cpu").fit(
        second, ckpt_path="half.ckpt"
    )
    assert second.policy.network.output.weight.equal(whole.policy.network.output.weight)


def test_a_run_s_trainer_calls_callbacks_and_module_hooks():
    class Listener(lightning.Callback):
        def on_after_backward(self, *_):
            heard.add("backward")

        def on_before_optimizer_step(self, *_):
            heard.add("step")

    heard, module = set(), qppo.QPO("zero_mean", task=qppo.Task(episodes=256))
    module.policy.network.body.layers[0].register_forward_hook(lambda *_: heard.add("layer"))
    module.policy.network.body.layers[0].register_full_backward_hook(lambda *_: heard.add("back"))
    make_trainer(resolve_devices({}), [Listener()]).fit(module)
    assert heard == {"backward", "step", "layer", "back"}
