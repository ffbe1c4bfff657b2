"""What a command imports, and what it says while it takes long."""

import subprocess
import sys
import time

import pytest

import qppo_lightning as qppo
from qppo_lightning.io import long_steps
from qppo_lightning.io.long_steps import long_step
from tests.helpers import ROOT, small_run
from tests.toys import GaussianWalk

FOR_TRAINING = {"lightning", "wandb", "torchrl", "tensordict", "matplotlib", "scipy.stats"}
SHOP = ROOT / "tests/fixtures/format_8/shop"


def imported_by(code):
    program = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


def test_help_lists_and_mistyped_keys_need_no_torch():
    mistyped = ["train alhpa=1", "train env=allocation env.fe=1", "backtest fold=2"]
    mistyped += [f"{command} {SHOP} sead=1" for command in ("evaluate", "resume", "export", "act")]
    statuses = {**dict.fromkeys(["--help", "list", "list keys"], 0), **dict.fromkeys(mistyped, 2)}
    calls = [f"assert main({line.split()}) == {status}" for line, status in statuses.items()]
    assert "torch" not in imported_by("\n".join(["from qppo_lightning.cli import main", *calls]))


def test_deciding_needs_none_of_the_libraries_that_train():
    market = ROOT / "tests/fixtures/format_7/market"
    code = f"""
import qppo_lightning as qppo
from qppo_lightning.cli import main
assert main(["act", "{SHOP}", "sales={SHOP}/data/sales.csv", "stock={SHOP}/stock.csv"]) == 0
assert len(qppo.act("{market}", prices="{market}/data/prices.csv"))
"""
    assert imported_by(code) & FOR_TRAINING == set()


@pytest.fixture
def heard(capsys, monkeypatch):
    """Waits for a text on standard error, and gives all that came."""
    for name in ("_SECONDS_TO_FIRST_LINE", "_SECONDS_BETWEEN_LINES"):
        monkeypatch.setattr(long_steps, name, 0.01)

    def wait_for(text, times=1):
        said = ""
        for _ in range(3000):
            if (said := said + capsys.readouterr().err).count(text) >= times:
                return said
            time.sleep(0.01)
        pytest.fail(f"{text!r} is not in {said!r}")

    return wait_for


def test_the_innermost_step_says_how_far_it_has_come(heard):
    with long_step("Outer"):
        with long_step("Inner") as report:
            report("[3] tried")
            heard("so far: [3] tried")
            assert "Outer" not in heard("Inner, ", times=5)
        heard("Outer, ")


def test_a_slow_environment_is_never_silent(heard):
    expected = iter(["Preparing the environment, ", "Tuning the baselines, ", "Training, "])

    class Slow(GaussianWalk):
        def __init__(self):
            super().__init__()
            heard(next(expected))

        def baselines(self, objective, discount):
            heard(next(expected))
            return {}

    class SlowStart(qppo.QPPO):
        def warm_start(self, episodes):
            heard(next(expected))
            super().warm_start(episodes)

    small_run("run", env=Slow, algo=SlowStart, episodes=32)
    assert list(expected) == []
