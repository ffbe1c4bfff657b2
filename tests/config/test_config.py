import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qppo_lightning.config import catalog
from qppo_lightning.config.load import dump_config, load_config
from qppo_lightning.config.parse import parse_words
from qppo_lightning.errors import QppoWarning
from tests.helpers import ALGORITHMS, EXAMPLE_FILES


def load(*words):
    return load_config(parse_words(words))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("algo=qpppo", "Did you mean qppo?"),
        ("env=portfolo5", "Did you mean portfolio5?"),
        ("aplha=0.2", "Did you mean alpha?"),
        ("lr=0.1", "Did you mean algo.lr?"),
        ("algo.clipp=0.1", "Did you mean algo.clip?"),
        ("env.fees=0", "Did you mean env.fee?"),
        ("polcy.widths=[8]", "Did you mean policy.widths?"),
        ("env=inventory_uniform env.demand.knd=poisson", "Did you mean env.demand.kind?"),
        ("env=inventory_uniform env.demand.kind=poison", "Did you mean poisson?"),
        ("trainer.device=2", "Did you mean trainer.devices?"),
        ("trainer.max_steps=2", "Set episodes"),
        ("trainer.precision=bf16-true", "trainer.precision"),
        ("wandb.projct=x", "Did you mean wandb.project?"),
        ("preset=papr", "Did you mean paper?"),
        ("objective=cvr", "Did you mean cvar?"),
        ("policy.observe=[tme]", "Did you mean time?"),
        ("algo=ppo objective=cvar", "maximises the mean"),
        ("alpha=0", "alpha must be"),
        ("alpha=1", "alpha must be"),
        ("alpha=nan", "alpha must be a finite"),
        ("alpha=low", "alpha must be a number"),
        ("alpha=${oc.env:HOME}", "alpha must be a number"),
        ("alpha=", "alpha must be a number"),
        ("alpha", "Expected key=value"),
        ("episodes=1.5", "whole number"),
        ("seed=true", "whole number"),
        ("policy=3", "group of settings"),
        ("env.drift=[1,2", "not valid YAML"),
        ("env.drift=[1,2]", "wrong size"),
        ("env.drift=[1,2] env.covariance=[[1,2],[2,1]]", "not positive semi-definite"),
        ("env.drift=[1,2] env.covariance=[[1,0.5],[0,1]]", "not symmetric"),
        ("env.drift=[1] env.covariance=[[nan]]", "env.covariance must be a finite"),
        ("env=inventory_multi env.holding_costs=[1,2]", "env.holding_costs has length 2"),
        ("env=inventory_multi env.prices=[3,2,1]", "Give 4 prices"),
        ("env=inventory_uniform env.holding_costs=[-1]", "at least 0"),
        ("env=inventory_uniform env.lead_times=[0]", "at least 1"),
        ("algo.min_length=101", "past the horizon"),
        ("env=portfolio_history", "Set env.file"),
        ("env=portfolio_history env.file=absent.csv", "absent.csv does not exist"),
        ("env=portfolio_history env.file=x env.holdout=2.5", "env.holdout"),
        ("config=absent.yaml", "absent.yaml does not exist"),
        ("env.horizon=1000000 algo.batch_episodes=100000", "GB of memory"),
        ("alpha=1e-12", "GB of memory"),
        ("policy.widths=[1000000,1000000]", "GB of memory"),
        ("policy.body=temporal", "policy.body=mlp"),
        ("trainer.num_nodes=2", "torchrun"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(cli, words, cause, tmp_path):
    outcome = cli("train", *words.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "words", ["--help", "train --help", "list", "train aplha=1", "train algo.x=1"]
)
def test_help_and_typos_import_no_torch(words):
    code = "import sys; from qppo_lightning.cli import main; main(); print('torch' in sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", code, *words.split()], capture_output=True, text=True
    )
    assert result.stdout.endswith("False\n")


def test_later_layers_win():
    Path("mine.yaml").write_text("env: zero_mean\npreset: paper\nalgo.clip: 0.3\nseed: 4\n")
    config = load("config=mine.yaml", "seed=5")
    assert (config.alpha, config.policy.widths, config.algo.clip, config.seed) == (
        0.25,
        [8, 8],
        0.3,
        5,
    )


def test_values_are_read_as_their_setting_s_type():
    config = load(
        "episodes=1e5",
        "algo.lr=1e-05",
        "policy.widths=[64, 8]",
        "algo.antithetic=False",
        "algo.max_grad_norm=None",
        "out=007",
        "wandb.name=no",
        "wandb.tags=[1.0,x]",
    )
    assert (config.episodes, config.algo.lr, config.policy.widths) == (100_000, 1e-5, [64, 8])
    assert (config.algo.antithetic, config.algo.max_grad_norm, config.out) == (False, None, "007")
    assert config.wandb == {"name": "no", "tags": ["1.0", "x"]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_yaml_saved_on_windows(encoding):
    Path("mine.yaml").write_bytes("alpha: 0.2\r\nwandb:\r\n  name: Süd\r\n".encode(encoding))
    config = load("config=mine.yaml")
    assert (config.alpha, config.wandb["name"]) == (0.2, "Süd")


def test_a_guessed_code_page_is_named():
    Path("mine.yaml").write_bytes("wandb:\r\n  name: Süd\r\n".encode("cp1252"))
    with pytest.warns(QppoWarning, match="read as cp1252"):
        assert load("config=mine.yaml").wandb["name"] == "Süd"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("seed: 1\nalpha:\xa00.2\nepisodes: 9\n", "Line 2 has a no-break space"),
        ("seed: 1\nseed: 2\n", "line 2: seed is set twice"),
        ("- 1\n", "key: value"),
        ("word", "key: value"),
        ("a: &a [*a]", "not valid YAML"),
        ("format_version: 99\n", "format version 99"),
    ],
)
def test_unusable_yaml_is_named(cli, text, cause):
    Path("mine.yaml").write_text(text)
    outcome = cli("train", "config=mine.yaml")
    assert outcome.status == 2
    assert "mine.yaml" in outcome.err
    assert cause in outcome.err


@pytest.mark.parametrize("preset", ["null", "paper"])
@pytest.mark.parametrize("env", [*catalog.names("env"), "gym:CartPole-v1"])
def test_every_resolved_config_reads_back_unchanged(env, preset):
    for algo in ALGORITHMS:
        config = load(
            f"algo={algo}",
            f"env={env}",
            f"preset={preset}",
            *["env.file=x"] * (env in EXAMPLE_FILES),
        )
        Path("config.yaml").write_text(dump_config(config))
        assert load("config=config.yaml") == config


@given(text=st.text(min_size=1) | st.sampled_from(["None", "null", "007", "${x}", "[a]", "a \nb"]))
def test_any_text_survives_a_stored_config(text, tmp_path_factory):
    config = load_config({"env": "gym:X-v0", "env.kwargs": {"a": text}, "wandb.notes": text})
    path = tmp_path_factory.getbasetemp() / "text.yaml"
    path.write_text(dump_config(config), encoding="utf-8")
    assert load_config({"config": path}) == config


def test_every_bundled_algo_key_belongs_to_some_algorithm():
    schemas = [catalog.entry("algo", name).load("schema") for name in catalog.names("algo")]
    known = {field.name for schema in schemas for field in dataclasses.fields(schema)}
    for env in (catalog.entry("env", name) for name in [*catalog.names("env"), "gym:X"]):
        for algo in ALGORITHMS:
            for layer in (catalog.entry("algo", algo), env, catalog.entry("preset", "paper")):
                assert set(layer.settings(algo, env).get("algo", {})) <= known


@pytest.mark.parametrize(
    ("env", "widths", "lr", "decay", "interval", "steps", "quantile_lr", "min_length"),
    [
        ("zero_mean", [8, 8], 1e-3, 0.8, 2500, 2000, 0.01, 16),
        ("zero_mean_hard", [64, 64, 64], 5e-4, 0.8, 2500, 2000, 0.001, 16),
        ("portfolio3", [64, 64, 64], 2e-5, 0.9, 10_000, 5000, 0.01, 91),
        ("inventory_merton", [64], 1e-4, 0.9, 5000, 2000, 2.0, 46),
        ("inventory_multi", [32, 64], 1e-4, 0.9, 20_000, 10_000, 0.2, 91),
    ],
)
def test_the_paper_preset_has_the_appendix_s_values(
    env, widths, lr, decay, interval, steps, quantile_lr, min_length
):
    config = load(f"env={env}", "preset=paper")
    algo = config.algo
    assert (config.policy.widths, algo.lr, algo.lr_decay) == (widths, lr, decay)
    assert (algo.lr_decay_episodes, algo.batch_episodes * config.env.horizon) == (interval, steps)
    assert (algo.quantile_lr, algo.min_length) == (quantile_lr, min_length)
    assert (algo.group_size, algo.smoothing, algo.entropy_bonus, algo.bias_lr_scale) == (1, 0, 0, 1)


def test_a_stored_config_that_lacks_a_later_setting_runs_without_it():
    config = load("algo=ppo", "env=portfolio5")
    assert config.algo.mirror_market
    stored = dump_config(config).replace("  mirror_market: true\n", "")
    Path("stored.yaml").write_text(stored)
    assert not load("config=stored.yaml").algo.mirror_market
    assert load("config=stored.yaml", "algo=reinforce").algo.mirror_market
    Path("mine.yaml").write_text("algo: {name: ppo}\nenv: {name: portfolio5}")
    assert load("config=mine.yaml").algo.mirror_market


def test_a_stored_inventory_keeps_its_accounting():
    config = load("env=inventory_history", "env.file=sales.csv")
    assert config.env.charge_on_sale
    Path("stored.yaml").write_text(dump_config(config).replace("  charge_on_sale: true\n", ""))
    assert not load("config=stored.yaml").env.charge_on_sale
    assert load("config=stored.yaml", "env.charge_on_sale=true") == config


def test_a_default_budget_grows_with_the_batch_and_a_set_one_does_not():
    usual, rare = load("env=inventory_uniform"), load("env=inventory_uniform", "alpha=0.01")
    assert rare.episodes / rare.algo.episodes_per_batch(0.01) == usual.episodes / 256
    assert load("env=inventory_uniform", "alpha=0.01", "episodes=50").episodes == 50
