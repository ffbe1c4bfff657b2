import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qppo_lightning.figures.curves import band
from qppo_lightning.io.text import number
from qppo_lightning.studies.collection import collect, labels
from tests.helpers import ROOT, small_run


def test_report(cli):
    seeds = [small_run(f"all/seed{seed}", seed=seed) for seed in (0, 1)]
    small_run("all/rate", {"algo.lr": 0.0123})
    small_run("all/deeper/median", alpha=0.5)
    for name in ("<b>twin", "unfinished", "damaged"):
        shutil.copytree("all/rate", f"all/z{name}")
    Path("all/zunfinished/results.json").unlink()
    Path("all/zdamaged/results.json").write_text('{"quantile"')

    groups, left_out = collect([Path("all"), Path("all/rate")])
    assert sorted(len(group.runs) for group in groups) == [1, 1, 2]
    assert sorted(labels(groups[1:])) == ["qppo", "qppo algo.lr=0.0123"]
    assert len(left_out) == 3

    assert cli("report", "all", "out=page.html", "figures=saved").status == 0
    page = Path("page.html").read_text()
    assert (
        f"<td>2</td><td>{number(np.mean([run.results['quantile'] for run in seeds]))}</td>" in page
    )
    for expected in (
        "smallest_level",
        "What caution costs",
        "qppo resume all/zunfinished",
        "&lt;b&gt;twin",
    ):
        assert expected in page
    assert "<b>" not in page
    links = re.findall(r'(?:src|href)="(.)', page)
    assert set(links) == {"d", "#"}  # inline data and anchors alone
    assert len(list(Path("saved").glob("*.pdf"))) == links.count("d") == 7


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_files_of_one_name_with_other_data_are_not_pooled_and_names_stay_text(cli):
    table = pd.read_csv(ROOT / "examples/prices.csv", index_col=0).rename(
        columns={"Gold": r"$\oops{$ <i>"}
    )
    for seed in (0, 1):
        table[seed:].to_csv("<i>.csv")
        small_run(
            f"all/{seed}", {"env.file": "<i>.csv"}, env="portfolio_history", seed=seed, episodes=2
        )
    assert [len(group.runs) for group in collect([Path("all")])[0]] == [1, 1]
    assert cli("report", "all").status == 0
    page = Path("report.html").read_text()
    assert "<i>" not in page
    assert "independent windows" in page


def test_the_band_is_student_s_interval():
    runs = [{"episodes": np.array([1, 2]), "x": np.array([0, value])} for value in (1, 2, 3)]
    _, centre, margin = band(runs, "x")
    assert centre.tolist() == [0, 2]
    assert margin == pytest.approx([0, 4.303 / 3**0.5], abs=1e-3)


def test_a_folder_without_runs_is_refused(cli):
    assert [cli("report", folder).status for folder in (".", "absent")] == [2, 2]
