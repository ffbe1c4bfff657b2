"""`table.pt` saves `qppo act` time, and never changes a decision."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qppo_lightning.applications.data import table as reader
from qppo_lightning.config.load import load_config
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import store_config, stored_config
from qppo_lightning.runs.stored_table import store_table, stored_table
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
SALES = str(ROOT / "examples/shop/sales.csv")
SHOP = {"env": "replenishment", "env.file": SALES, "env.in_stock": SALES}
SHOP |= {"env.items": str(ROOT / "examples/shop/items.csv"), "env.known_ahead": ["promotion"]}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs)
    if dataclasses.is_dataclass(ours):
        for field in dataclasses.fields(ours):
            assert_same(getattr(ours, field.name), getattr(theirs, field.name))
    elif isinstance(ours, pd.DataFrame):
        pd.testing.assert_frame_equal(ours, theirs, check_freq=False, check_names=False)
    elif isinstance(ours, list):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize(
    "settings",
    [
        SHOP,
        {"env": "replenishment", "env.file": "undated.csv"},
        {"env": "allocation", "env.file": str(ROOT / "examples/prices.csv")},
    ],
    ids=["shop", "undated", "market"],
)
def test_the_stored_table_is_the_one_that_was_read(settings):
    sales = np.random.default_rng(0).poisson(5, (120, 2))
    pd.DataFrame(sales, columns=["007", "b"]).add_prefix("p").to_csv("undated.csv", index=False)
    config, folder = load_config(settings), RunFolder("run")
    simulator = make_simulator(config.env_name, config.env)
    store_config(config, folder)
    store_table(simulator, folder, stored_config(folder))
    assert_same(stored_table(folder, stored_config(folder)), simulator.table)


def test_act_reads_the_runs_own_file_only_if_the_table_cannot_serve(cli, monkeypatch):
    folder = RunFolder(shutil.copytree(ROOT / "tests/fixtures/format_8/shop", "moved"))
    own, files, read_file = folder.data / "sales.csv", [], reader.read_file
    shutil.copy(own, "latest.csv")
    monkeypatch.setattr(
        reader, "read_file", lambda *a, **k: files.append(a[0]) or read_file(*a, **k)
    )
    config = stored_config(folder)
    store_table(make_simulator("replenishment", config.env), folder, config)

    def act():
        files.clear()
        assert cli("act", "moved", "sales=latest.csv", "stock=moved/stock.csv").status == 0
        return Path("orders.csv").read_text(), own in files

    orders, read_own = act()
    assert not read_own
    own.write_text(own.read_text() + "\n")
    assert act() == (orders, True)
    folder.table.write_bytes(folder.table.read_bytes()[:200])
    assert act() == (orders, True)
