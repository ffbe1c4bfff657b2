import functools
import importlib.util
import itertools
import re
import shlex
import warnings
from pathlib import Path

import pytest

import qppo_lightning as qppo
from benchmarks.pages import reference_blocks
from benchmarks.reference import public_names
from qppo_lightning.applications import historical
from qppo_lightning.runs import results
from qppo_lightning.tracking import pictures
from tests.helpers import ROOT, words

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.usefixtures("folds_in_this_process")
@pytest.mark.parametrize(
    ("guide", "written", "answer"),
    [("portfolio", "trades.csv", "shares_to_trade"), ("inventory", "orders.csv", "orders")],
)
def test_the_commands_of_a_guide_run(cli, monkeypatch, guide, written, answer):
    """As typed, but for a shorter training and less tuning of the rules."""
    monkeypatch.setattr(historical, "_MOST_TRIALS", 0)
    Path("examples").symlink_to(ROOT / "examples")
    page = (ROOT / f"docs/{guide}.md").read_text()
    blocks = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    printed, shorter = {}, words(episodes=256)
    for line in "".join(blocks).replace("\\\n", "").splitlines():
        _, command, *rest = shlex.split(line)
        if command == "export":
            pytest.importorskip("onnx")
        printed[command] = cli(command, *(shorter * (command in ("train", "backtest"))), *rest)
        assert printed[command].status == 0, printed[command].err
    assert "independent windows" in printed["train"].out
    assert "Verdict" in printed["backtest"].out
    assert len(Path("runs", written).read_text().splitlines()) > 4
    assert printed["act"].json[answer]
    monkeypatch.setattr(qppo, "train", functools.partial(qppo.train, episodes=256))
    with warnings.catch_warnings(action="ignore", category=qppo.QppoWarning):
        for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
            exec(block, {})


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.usefixtures("blank_pages")
def test_the_page_on_extending_runs(cli, monkeypatch):
    """As typed, but for a few episodes and without the pictures."""
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    for module, name in itertools.product((pictures, results), ("kde", "episode", "curves")):
        monkeypatch.setattr(module, f"{name}_figure", lambda *_: None, raising=False)
    page = (ROOT / "docs/extending.md").read_text()
    shorter = ["episodes=32", "wandb.mode=disabled", "algo.epochs=1", "evaluation.validations=1"]
    shorter += ["evaluation.episodes=20", "evaluation.validation_episodes=4"]
    for language, block in re.findall(r"```(sh|python)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, {})
            continue
        for line in block.replace("\\\n", "").splitlines():
            _, command, *rest = shlex.split(line)
            if command != "export" or importlib.util.find_spec("onnx"):
                outcome = cli(command, *rest, *shorter * (command == "train"))
                assert outcome.status == 0, outcome.err
    assert all(Path("runs", name).stat().st_size for name in ("worst.csv", "worst.gif"))


def test_the_reference_is_current():
    for page, _, content in reference_blocks():
        assert content in (ROOT / page).read_text(), "run `make docs`"


def test_every_public_name_has_a_docstring_of_its_own():
    bare = [n for n, member in public_names() if not member.__doc__ or member.__doc__.endswith(")")]
    assert bare == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
