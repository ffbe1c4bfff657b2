"""`compile=true`. The quick tests trace with TorchDynamo, and the slow one also builds kernels."""

import copy
import functools
import os
import subprocess
import sys

import lightning
import pytest
import torch

import qppo_lightning as qppo
from tests.helpers import fit, words

SHORT = {"env": "inventory_uniform", "env.horizon": 6, "episodes": 768}
CLOSE = {"rtol": 1e-2, "atol": 1e-3}


@pytest.fixture
def graph_calls(monkeypatch):
    """The number of inputs of each traced graph, whenever it runs."""
    calls = []

    def backend(graph, _):
        return lambda *inputs: calls.append(len(inputs)) or graph(*inputs)

    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    return calls


def assert_learns_the_same(settings):
    plain, compiled = (qppo.make_module(settings, compile=flag) for flag in (False, True))
    untrained = copy.deepcopy(plain.policy.state_dict())
    for module in (plain, compiled):
        fit(module)
    assert not plain.policy.network.output.weight.equal(untrained["network.output.weight"])
    torch.testing.assert_close(compiled.policy.state_dict(), plain.policy.state_dict(), **CLOSE)


@pytest.mark.parametrize("algo", ["ppo", "qppo_gae", "qppo"])
def test_a_traced_update_learns_the_same(algo, graph_calls):
    assert_learns_the_same({**SHORT, "algo": algo})
    assert sum(inputs > 1 for inputs in graph_calls) >= 3


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "qppo_gae", "qppo"])
def test_a_compiled_update_learns_the_same(algo):
    torch.compiler.reset()
    assert_learns_the_same({**SHORT, "algo": algo})


@pytest.mark.filterwarnings("ignore:.*LeafSpec")  # Lightning's, which `warns` would raise again
def test_hooks_are_called_as_without_compiling(graph_calls):
    class Hooks(lightning.Callback):
        def __init__(self):
            self.seen = []

        def on_train_batch_end(self, trainer, module, *_):
            if module.progress.iterations == 1:  # after the update was compiled
                layer = module.critic.output
                layer.register_forward_hook(lambda *_: self.seen.append("forward"))
                layer.register_full_backward_hook(lambda *_: self.seen.append("backward"))

        def on_after_backward(self, trainer, module):
            self.seen.append("after")

    plain, compiled = Hooks(), Hooks()
    fit(qppo.make_module(SHORT, algo="ppo"), callbacks=[plain])
    with pytest.warns(qppo.QppoWarning, match="hooks"):
        fit(qppo.make_module(SHORT, algo="ppo", compile=True), callbacks=[compiled])
    assert max(graph_calls) > 1
    assert compiled.seen == plain.seen
    assert set(plain.seen) == {"forward", "backward", "after"}


def test_without_a_compiler_the_run_says_so_and_finishes(tmp_path):
    without = {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "qppo_lightning", "train", *words(SHORT, compile=True)]
    command += ["env=zero_mean", "algo=ppo", "trainer.accelerator=cpu"]
    done = subprocess.run(command, env=os.environ | without, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("needs a working C++ compiler") == 1
    assert "Verdict" in done.stdout


def test_an_algorithm_with_nothing_to_compile_says_so():
    with pytest.warns(qppo.QppoWarning, match="compile=true has no effect"):
        qppo.make_module(SHORT, algo="pathwise", compile=True)
