"""Settings as other tools hand them over, and output as other consoles take it."""

import io
import json
import re
import sys
import tomllib
from pathlib import Path

from omegaconf import OmegaConf

import qppo_lightning as qppo
from qppo_lightning.cli import main
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import parse_words
from tests.helpers import ROOT


def test_an_agent_s_nested_group_merges_with_the_tuned_one():
    nested = [
        "env=inventory_merton",
        "algo=ppo",
        "policy={'widths': [8, 8]}",
        "algo={'lr': 1e-05}",
        "env.demand={'mean': 3}",
    ]
    dotted = [*nested[:2], "policy.widths=[8,8]", "algo.lr=1e-5", "env.demand.mean=3"]
    config = load_config(parse_words(nested))
    assert config == load_config(parse_words(dotted))
    assert (config.policy.initial_std, config.env.demand.kind) == (0.3, "merton")


def test_omegaconf_goes_wherever_plain_values_do():
    given = OmegaConf.create(
        {
            "seed": 4,
            "env": {"name": "inventory_uniform", "lead_times": [2]},
            "policy": {"widths": ["${seed}"]},
        }
    )
    module = qppo.make_module(given)
    assert (module.policy.config.widths, module.simulator.lead_times) == ([4], [2])
    assert type(qppo.PolicyConfig(widths=given.policy.widths).widths) is list
    assert qppo.QPPO(given.env, policy=given.policy).policy.config.widths == [4]


def test_output_survives_a_cp1252_console(monkeypatch):
    Path("prices.csv").write_text("date,株,é\n2024-01-02,1,2\n2024-01-03,1.1,2.1\n", "utf-8")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["inspect", "prices.csv"]) == 0
    assert json.loads(sys.stdout.buffer.getvalue())["columns"] == ["株", "é"]
    assert main(["inspect", "株.csv"]) == 2
    assert main(["list", "keys"]) == 0


def test_the_lowest_versions_are_those_that_the_package_admits():
    def lowest(lines):
        pairs = (re.match(r"([\w-]+)[>=]=([\d.]*\d)", line) for line in lines)
        return {pair[1]: re.sub(r"(\.0)+$", "", pair[2]) for pair in pairs if pair}

    admitted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert lowest(admitted) == lowest((ROOT / "constraints-lowest.txt").read_text().splitlines())
