"""The manual's commands run. `make docs` checks its links."""

import functools
import importlib.util
import itertools
import re
import shlex
from pathlib import Path

import pytest

import qppo_lightning as qppo
from benchmarks.tutorials import PICTURE, TUTORIALS, commands
from qppo_lightning.applications import historical
from qppo_lightning.runs import results
from qppo_lightning.tracking import pictures
from tests.helpers import ROOT, SMALL

GUIDES = [ROOT / "docs/inventory.md", ROOT / "docs/portfolio.md"]


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.usefixtures("folds_in_this_process")
@pytest.mark.parametrize("page", [*TUTORIALS, *GUIDES], ids=lambda page: page.stem)
def test_a_page_runs_and_prints_what_it_shows(cli, monkeypatch, page):
    """As typed, but for a shorter training and less tuning. The figures differ, the labels not."""
    monkeypatch.setattr(historical, "_MOST_TRIALS", 0)
    shorter = {key: own for key, own in SMALL.items() if key != "env"} | {"episodes": 256}
    monkeypatch.setattr(qppo, "train", functools.partial(qppo.train, shorter))
    for folder in ("examples", "sweeps"):
        Path(folder).symlink_to(ROOT / folder)
    printed = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language == "text":
            assert set() < first_words(block) <= first_words(printed)
        for program, command, *rest in map(shlex.split, commands(block) * (language == "sh")):
            if program == "head":
                printed = Path(rest[-1]).read_text()
            elif command != "export" or importlib.util.find_spec("onnx"):
                trains = command in ("train", "backtest", "sweep")
                rest += ["seed=0"] * (command == "sweep")
                outcome = cli(command, *rest, *[f"{k}={v}" for k, v in shorter.items()] * trains)
                assert outcome.status == 0, outcome.err
                printed = outcome.out
    for _, written in PICTURE.findall(page.read_text()):
        assert Path(written).exists()


def first_words(text):
    """What begins each row of a table, or each line of CSV or JSON."""
    rows = [line for line in text.splitlines() if re.search(r"^[ |]|^\S+,\S", line)]
    return {word for row in rows for word in re.findall(r'^[ |]*"?([A-Za-z_]+)', row)}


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


@pytest.mark.parametrize("name", qppo.__all__)
def test_a_public_name_has_a_docstring_of_its_own(name):
    member = getattr(qppo, name)
    assert member.__doc__
    assert not member.__doc__.endswith(")")  # as that which a dataclass makes up


@pytest.mark.parametrize("page", ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_outside_the_site_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", (ROOT / page).read_text()):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
