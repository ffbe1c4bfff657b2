import gc
import itertools
import os
import socket
from unittest import mock

# Set before wandb is imported, and inherited by every process that a test starts.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")
os.environ.pop("WANDB_API_KEY", None)

import hypothesis
import pytest
import wandb
from matplotlib.figure import Figure

import qppo_lightning as qppo
from qppo_lightning.applications.backtest import report as backtest_report
from qppo_lightning.applications.backtest import run as backtest
from qppo_lightning.cli import main
from qppo_lightning.config.parse import parse_words
from qppo_lightning.figures.style import render
from qppo_lightning.io import long_steps
from qppo_lightning.runs import results
from qppo_lightning.studies import pages
from qppo_lightning.tracking import pictures
from tests.helpers import ROOT, Outcome, small_run

BLANK = render(Figure((0.1, 0.1)))
_FIGURES = ("kde_figure", "episode_figure", "curves_figure")
os.environ["PYTHONPATH"] = str(ROOT)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40)
hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries' objects never die, and searching them would take a tenth of the time."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _private_home(tmp_path_factory):
    """No test reads the developer's W&B login or writes to their W&B folders."""
    home = tmp_path_factory.mktemp("home")
    os.environ["NETRC"] = str(home / "netrc")
    for name in ("CONFIG", "CACHE", "DATA"):
        os.environ[f"WANDB_{name}_DIR"] = str(home / name.lower())


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "WANDB_SERVICE" in os.environ:  # a test's processes must not share another test's service
        wandb.teardown()


@pytest.fixture(scope="session", autouse=True)
def _blank_pictures():
    """Drawing would be most of a short run. `portfolio_run` draws for real."""
    with mock.patch.object(pictures, "render", return_value=BLANK):
        yield


@pytest.fixture(autouse=True)
def _no_lines_by_the_clock(monkeypatch):
    """What a test reads on standard error must not depend on the machine's speed."""
    monkeypatch.setattr(long_steps, "_SECONDS_TO_FIRST_LINE", 3600)


@pytest.fixture(autouse=True)
def _no_figures(request, monkeypatch):
    """Even making a run's figures takes a third of it. The environments' tests go on doing so."""
    if not {"applications", "envs", "test_docs.py", "test_run.py"} & set(
        request.path.relative_to(ROOT).parts
    ):
        for module, name in itertools.product((pictures, results), _FIGURES):
            monkeypatch.setattr(module, name, lambda *_: None, raising=False)


@pytest.fixture
def blank_pages(monkeypatch):
    """Pages whose figures are made, but not drawn."""
    for module in (pages, backtest_report):
        monkeypatch.setattr(module, "render", lambda *_, **__: BLANK)


@pytest.fixture
def folds_in_this_process(monkeypatch, blank_pages):
    """Folds without the pool's start-up."""

    def train(runs, out, *_):
        return [
            qppo.train(parse_words(w), {"wandb.mode": "disabled"}, out=out / str(i)).path
            for i, w in enumerate(runs)
        ]

    monkeypatch.setattr(backtest, "run_locally", train)


@pytest.fixture
def dead_address():
    """A loopback port of our own that refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def portfolio_run(tmp_path_factory):
    """A short run that logged to W&B. Tests that change it take a copy."""
    out = tmp_path_factory.mktemp("shared") / "run"
    with mock.patch.object(pictures, "render", render):
        return small_run(out, {"wandb.mode": "offline", "env.horizon": 10}, env="portfolio5")
