import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

import qppo_lightning as qppo
from tests.helpers import fit


def trainer_options(dtype):
    if dtype is torch.bfloat16:
        return {"precision": "bf16-mixed"}
    scaler = torch.amp.GradScaler("cpu", init_scale=16)
    return {"plugins": [MixedPrecision("16-mixed", "cpu", scaler)]}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
def test_only_the_networks_run_in_low_precision(algo, dtype):
    module = qppo.make_module(
        {"env.horizon": 30, "algo.batch_episodes": 256}, algo=algo, env="portfolio5", episodes=512
    )
    torch.nn.init.normal_(module.policy.network.output.weight, std=0.1)
    hidden, batches, collect = set(), [], module.collect
    module.policy.network.body.register_forward_hook(lambda _, __, output: hidden.add(output.dtype))

    def checked_collect():
        episodes = collect()
        log_ratio = module.log_prob(episodes[:64]) - episodes["log_prob"][:64]
        assert (log_ratio.sum(1).exp() - 1).abs().max() < 0.02
        batches.append(episodes)
        return episodes

    module.collect = checked_collect
    before = module.policy.network.output.bias.clone()
    fit(module, **trainer_options(dtype))
    assert dtype in hidden
    assert len(batches) == 2
    assert {value.dtype for value in batches[1].values(True, True)} == {torch.float32, torch.bool}
    assert module.tracker.estimate.dtype == torch.float32
    assert not module.policy.network.output.bias.equal(before)


def test_the_simulator_is_untouched_by_autocast():
    observations = []
    for precision in ("32-true", "bf16-mixed"):
        module = qppo.make_module({"env.horizon": 5}, env="portfolio5", episodes=2)
        module.finish_iteration = lambda episodes, finish=module.finish_iteration: (
            observations.append(episodes["observation"][..., -5:]) or finish(episodes)
        )
        fit(module, precision=precision)
    assert observations[0].equal(observations[1])
