"""What reaches W&B, read back from real offline runs."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import wandb
import wandb_workspaces.reports.v2 as wr

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_identity
from qppo_lightning.studies import dashboard
from qppo_lightning.tracking import wandb_log
from tests.helpers import small_run, wandb_history, wandb_items, wandb_records, wandb_summary


@pytest.fixture(scope="module")
def records(portfolio_run):
    (only,) = wandb_records(portfolio_run.path)
    return only


def test_curves_match_the_run_folder(records, portfolio_run):
    rows = [row for row in wandb_history(records) if "train/mean" in row]
    local = RunFolder(portfolio_run.path).read_metrics()
    curves = ("quantile", "tracked_quantile", "mean", "cvar")
    diagnostics = ("diagnostics/ratio", "diagnostics/clip_fraction", "diagnostics/entropy")
    for key in ("episodes", *(f"train/{name}" for name in curves), *diagnostics):
        assert [row[key] for row in rows] == pytest.approx(local[key].tolist(), rel=1e-5)
    assert any(record.metric.step_metric == "episodes" for record in records)


@pytest.mark.parametrize("name", ["return_kde", "policy"])
def test_pictures_are_logged_during_training_and_at_the_end(records, portfolio_run, name):
    key = f"figures/{name}.path"
    rows = [row for row in wandb_history(records) if key in row]
    assert [row["episodes"] for row in rows] == [512, 1024]
    (file,) = portfolio_run.path.glob(f"wandb/offline-*/files/{rows[-1][key]}")
    assert file.read_bytes() == (portfolio_run.path / f"figures/{name}.png").read_bytes()


def test_config_summary_and_artifact(records, portfolio_run):
    run = next(record.run for record in records if record.HasField("run"))
    config = wandb_items(run.config.update)
    assert (config["algo"], config["env"], config["env.horizon"]) == ("qppo", "portfolio5", 10)
    assert wandb_summary(records)["results/quantile"] == portfolio_run.results["quantile"]
    (artifact,) = (r.artifact for r in records if r.artifact.type == "model")
    assert [entry.path for entry in artifact.manifest.contents] == ["policy.pt"]


def test_a_resume_in_the_same_process_logs_under_the_same_id(recwarn):
    small_run("run", {"wandb.mode": "offline"})
    qppo.resume("run", episodes=1280)
    parts = wandb_records("run")
    assert (
        len({record.run.run_id for part in parts for record in part if record.HasField("run")}) == 1
    )
    assert [row["episodes"] for row in wandb_history(parts[1]) if "train/mean" in row] == [1280]
    assert not [warning for warning in recwarn if "W&B" in str(warning.message)]


def test_only_seeds_share_a_group():
    first, second, other = (
        run_identity(load_config(s))
        for s in ({"seed": 0}, {"seed": 1, "out": "x"}, {"algo.lr": 0.5})
    )
    assert first["group"] == second["group"] != other["group"]
    assert first["name"] != second["name"]


def test_with_a_key_it_goes_online_and_falls_back_if_that_fails(monkeypatch):
    modes, init = [], wandb.init

    def unreachable(**options):
        modes.append(options["mode"])
        run = init(**{**options, "mode": "offline"})  # W&B's service now holds the id
        if options["mode"] == "online":
            raise wandb.errors.CommError("no route")
        return run

    monkeypatch.setattr(wandb_log, "has_wandb_key", lambda: True)
    monkeypatch.setattr(wandb, "init", unreachable)
    with pytest.warns(UserWarning, match="logs offline"):
        run = small_run("run", {"wandb.mode": "online"})
    assert modes == ["online", "offline"]
    rows = [row for part in wandb_records(run.path) for row in wandb_history(part)]
    assert any("train/accuracy" in row for row in rows)


def test_every_dashboard_key_is_one_that_runs_log(records):
    logged = {key.split(".")[0] for row in wandb_history(records) for key in row}
    logged |= set(wandb_summary(records))
    logged |= {"results/limit/value", "train/limit", "diagnostics/limit_share"}  # see test_limits
    logged |= {"diagnostics/value_loss", "diagnostics/explained_variance"}  # see test_diagnostics
    workspace, report = dashboard.build_workspace("e", "p"), dashboard.build_report("e", "p")
    grids = [block for block in report.blocks if isinstance(block, wr.PanelGrid)]
    for panel in (panel for part in (*workspace.sections, *grids) for panel in part.panels):
        fields = [
            getattr(panel, name, None) for name in ("x", "y", "metrics", "media_keys", "table_name")
        ]
        keys = [
            k
            for field in filter(None, fields)
            for k in (field if isinstance(field, list) else [field])
        ]
        assert keys or isinstance(panel, wr.RunComparer)
        assert {getattr(key, "name", key) for key in keys} <= logged
    run = next(record.run for record in records if record.HasField("run"))
    assert set(dashboard.GROUPED_BY) <= set(wandb_items(run.config.update))
    assert "alpha" in json.dumps(workspace._to_model().spec.model_dump(), default=str)


def test_the_dashboard_command(cli, monkeypatch):
    outcome = cli("dashboard")
    assert (outcome.status, "wandb login" in outcome.err) == (2, True)
    monkeypatch.setattr(dashboard, "has_wandb_key", lambda: True)
    for kind in ("wandb_workspaces.workspaces.Workspace", "wandb_workspaces.reports.v2.Report"):
        monkeypatch.setattr(
            f"{kind}.save", lambda self: SimpleNamespace(url=f"{self.entity}/{self.project}")
        )
    outcome = cli("dashboard", "wandb.entity=team", "wandb.project=tails")
    assert outcome.out == "Workspace: team/tails\nReport: team/tails\n"


def test_an_offline_artifact_outlives_a_resume_and_an_inherited_id_names_one_run(monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "inherited")
    run = small_run("run", {"wandb.mode": "offline"})
    logged = (run.path / "policy.pt").read_bytes()
    (artifact,) = (r.artifact for r in wandb_records("run")[0] if r.artifact.type == "model")
    qppo.resume("run", episodes=1280, **{"wandb.mode": "disabled"})
    assert Path(artifact.manifest.contents[0].local_path).read_bytes() == logged
    assert (run.path / "policy.pt").read_bytes() != logged
    assert (run.path / "wandb_id.txt").read_text() == "inherited" != wandb_log._new_id()
