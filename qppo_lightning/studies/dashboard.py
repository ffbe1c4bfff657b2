"""A W&B workspace and report over a project's runs."""

import os
from typing import Any

import wandb

from qppo_lightning.errors import InputError, RunError
from qppo_lightning.tracking.account import DEFAULT_PROJECT, explain, has_wandb_key

TITLE = "Quantile policy optimization"
GROUPED_BY = ("env", "algo", "alpha")
_DIAGNOSTICS = (
    *("policy_loss", "value_loss", "explained_variance", "entropy"),
    *("approx_kl", "ratio", "clip_fraction"),
)


def publish(entity: str | None, project: str | None) -> dict[str, str]:
    """Save both to W&B, and return their links."""
    if not has_wandb_key():
        raise InputError(
            "You are not logged in to W&B. Run `wandb login` or set WANDB_API_KEY. "
            "`qppo report DIR` makes a page without an account."
        )
    project = str(project or os.environ.get("WANDB_PROJECT", DEFAULT_PROJECT))
    try:
        entity = str(entity or os.environ.get("WANDB_ENTITY") or wandb.Api().default_entity)
        return {
            "Workspace": build_workspace(entity, project).save().url,
            "Report": build_report(entity, project).save().url,
        }
    except Exception as error:  # the client raises types from several libraries
        raise RunError(f"The dashboard was not saved in {project}. {explain(error)}") from None


def sections() -> dict[str, list[Any]]:
    """Fresh panels under their headings."""
    import wandb_workspaces.reports.v2 as wr

    def curves(*keys: str) -> list[Any]:
        band: dict[str, Any] = {"groupby_aggfunc": "mean", "groupby_rangefunc": "stderr"}
        return [wr.LinePlot(title=key, x="episodes", y=[key], **band) for key in keys]

    def pictures(title: str, key: str) -> Any:
        return wr.MediaBrowser(title=title, media_keys=[key], num_columns=2)

    quantile, mean, cvar = (wr.SummaryMetric(f"results/{k}") for k in ("quantile", "mean", "cvar"))
    return {
        "Learning curves": curves(
            "train/quantile",
            "train/mean",
            "train/cvar",
            "train/tracked_quantile",
            "validation/quantile",
        ),
        "Returns and policies": [
            pictures("Return distribution", "figures/return_kde"),
            pictures("Policy on one episode", "figures/policy"),
        ],
        "Results": [
            wr.WeavePanelSummaryTable(table_name="results/table"),
            wr.BarPlot(title="Deterministic policy", metrics=[quantile, mean, cvar]),
            wr.ScatterPlot(
                title="Frontier: the mean against the CVaR at 0.1, whatever the run's alpha",
                x=wr.SummaryMetric("results/tails/cvar_10"),
                y=mean,
                z=wr.Config("alpha"),
            ),
            wr.RunComparer(diff_only=True),  # the runs are grouped, so a column is a set of seeds
        ],
        "Limits": [
            wr.ScatterPlot(
                title="Frontier: the objective against the limited value",
                x=wr.SummaryMetric("results/limit/value"),
                y=wr.SummaryMetric("results/objective_value"),
            ),
            *curves("train/limit", "diagnostics/limit_share"),
        ],
        "Diagnostics": curves(*(f"diagnostics/{name}" for name in _DIAGNOSTICS)),
    }


def build_workspace(entity: str, project: str) -> Any:
    import wandb_workspaces.workspaces as ws

    return ws.Workspace(
        entity=entity,
        project=project,
        name=TITLE,
        sections=[
            ws.Section(name=n, panels=panels, is_open=True) for n, panels in sections().items()
        ],
        settings=ws.WorkspaceSettings(x_axis="episodes"),
        runset_settings=ws.RunsetSettings(groupby=[ws.Config(key) for key in GROUPED_BY]),
    )


def build_report(entity: str, project: str) -> Any:
    import wandb_workspaces.reports.v2 as wr

    blocks: list[Any] = []
    for name, panels in sections().items():
        runs = wr.Runset(entity, project, groupby=[f"config.{key}" for key in GROUPED_BY])
        blocks += [wr.H2(name), wr.PanelGrid(runsets=[runs], panels=panels)]
    description = "Runs grouped by environment, algorithm and alpha. Bands are standard errors."
    return wr.Report(project, entity, TITLE, description, blocks, width="fluid")
