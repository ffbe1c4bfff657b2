"""Weights & Biases through Lightning's logger. Nothing that W&B does can stop a run."""

from __future__ import annotations

import contextlib
import os
import secrets
import shlex
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger

from qppo_lightning.config.parse import flatten
from qppo_lightning.config.run import RunConfig
from qppo_lightning.errors import QppoWarning
from qppo_lightning.files import write_atomically
from qppo_lightning.text import safe_name
from qppo_lightning.tracking.account import DEFAULT_PROJECT, has_wandb_key

_START_SECONDS, _UPLOAD_SECONDS = 20, 120


class WandbLog(WandbLogger):
    """Online with a key, and otherwise offline. After a failure it says so once and goes quiet."""

    def __init__(self, config: RunConfig, folder: Path, identity: dict[str, Any]) -> None:
        super().__init__(save_dir=folder)
        self._folder = folder
        self._run: Any = None
        self._failed = False
        self._owns_service = "WANDB_SERVICE" not in os.environ
        mode = config.wandb.get("mode") or os.environ.get("WANDB_MODE") or "online"
        if mode == "disabled":
            return
        if not (id_file := folder / "wandb_id.txt").exists():
            write_atomically(id_file, os.environ.get("WANDB_RUN_ID") or secrets.token_hex(6))
        with self._guarded():
            identity = {**identity, "id": safe_name(id_file.read_text(encoding="utf-8"))}
            self._start(config, identity, online=mode == "online" and has_wandb_key())

    def _start(self, config: RunConfig, identity: dict[str, Any], online: bool) -> None:
        # Flat keys are the ones that a sweep sets, so swept and single runs group alike.
        values = flatten({**config.to_dict(), "wandb": {}})
        options: dict[str, Any] = {
            "project": os.environ.get("WANDB_PROJECT", DEFAULT_PROJECT),
            **identity,
            **config.wandb,
            "dir": self._folder.resolve(),
            "config": values,
            "reinit": "create_new",
            "settings": wandb.Settings(
                silent=True,
                console="off",
                init_timeout=_START_SECONDS,
                finish_timeout=_UPLOAD_SECONDS,
            ),
        }
        if online:
            try:
                self._run = wandb.init(**{**options, "mode": "online", "resume": "allow"})
            except Exception as error:
                cause = " ".join(str(error).split())
                message = f"W&B cannot be reached ({cause}). This run logs offline."
                warnings.warn(message, QppoWarning, stacklevel=2)
                if not self._stop_service():
                    options["id"] += "-offline"
        self._experiment = self._run = self._run or wandb.init(**{**options, "mode": "offline"})
        # W&B's own step starts again at 0 when an offline run is resumed.
        self._run.define_metric("*", step_metric="episodes")

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                message = f"W&B failed ({error}). The run goes on, and its folder stays complete."
                warnings.warn(message, QppoWarning, stacklevel=3)
            self._failed = True

    @property
    def live(self) -> bool:
        return self._run is not None and not self._failed

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self.live:
            with self._guarded():
                super().log_metrics(metrics)

    def log_pictures(self, paths: Mapping[str, Path], episodes: int) -> None:
        if self.live:
            with self._guarded():
                images = {f"figures/{name}": wandb.Image(str(path)) for name, path in paths.items()}
                self.log_metrics({**images, "episodes": episodes})

    def log_results(self, results: dict[str, Any], policy: Path) -> None:
        """The summary, the table of results, and the policy as an artifact."""
        if not self.live:
            return
        actors = {"policy": results, "sampled": results["sampled"], **results["baselines"]}
        rows = [
            [
                name,
                r["quantile"],
                *r["quantile_ci"],
                r["mean"],
                r["cvar"],
                r["objective_value"],
                " ".join(r["quantile_ci_unbounded"]),
            ]
            for name, r in actors.items()
        ]
        columns: list[Any] = [
            "actor",
            "quantile",
            "quantile_low",
            "quantile_high",
            "mean",
            "cvar",
            "objective_value",
            "quantile_ci_unbounded",
        ]
        with self._guarded():
            table = wandb.Table(columns=columns, data=rows)
            self.log_metrics({"results/table": table, "episodes": results["train_episodes"]})
            summary = {f"results/{k.replace('.', '/')}": v for k, v in flatten(results).items()}
            self._run.summary.update(summary)
            artifact = wandb.Artifact(f"policy-{self._run.id}", type="model")
            artifact.add_file(str(policy), policy="immutable", skip_cache=True)
            self._run.log_artifact(artifact)

    def close(self, succeeded: bool) -> str:
        """Finish the W&B run, and say where it is."""
        if self._run is None:
            return ""
        where = ""
        with self._guarded():
            offline, url = self._run.offline, self._run.settings.run_url
            self._run.finish(exit_code=0 if succeeded else 1)
            paths = shlex.join(map(str, sorted(self._folder.glob("wandb/offline-run-*"))))
            sync = f"W&B logged offline. To upload: wandb login, then wandb sync {paths}"
            where = sync if offline else f"W&B: {url}"
        with self._guarded():
            self._stop_service()
        return where

    def _stop_service(self) -> bool:
        """W&B's service never lets an id be used twice. One that others started is left alone."""
        if self._owns_service:
            wandb.teardown()
        return self._owns_service

    # Lightning calls these, and the base class would start a W&B run of its own for them.
    @property
    def experiment(self) -> Any:
        return self._run

    def log_hyperparams(self, params: Any) -> None:
        """The config goes to `wandb.init`."""
