"""Weights & Biases through Lightning's logger. Nothing that W&B does can stop a run."""

import contextlib
import errno
import os
import secrets
import shlex
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import wandb
from lightning.pytorch.loggers import WandbLogger

from qppo_lightning.config.parse import flatten
from qppo_lightning.config.run import RunConfig
from qppo_lightning.errors import warn
from qppo_lightning.io.files import read_json, write_atomically, write_json
from qppo_lightning.io.text import safe_name
from qppo_lightning.tracking.account import (
    DEFAULT_PROJECT,
    explain,
    has_wandb_key,
    holds_user_data,
    logging_mode,
    open_run,
)

_START_SECONDS, _UPLOAD_SECONDS = 20, 120
_BACKTEST_ROWS = 200
_LEAST_FREE_BYTES = 2**16
_HOME_FILE = "wandb_project.json"
_PREFIXES = ("train/", "validation/", "diagnostics/", "race/", "figures/", "backtest/")
_used_ids: set[str] = set()


def _new_id() -> str:
    """`WANDB_RUN_ID` names the first run of a process, and no other."""
    inherited = os.environ.get("WANDB_RUN_ID")
    chosen = inherited if inherited and inherited not in _used_ids else secrets.token_hex(6)
    _used_ids.add(chosen)
    return chosen


class WandbLog(WandbLogger):
    """Online with a key, and otherwise offline. After a failure it says so once and goes quiet."""

    def __init__(self, config: RunConfig, folder: Path, identity: dict[str, Any]) -> None:
        super().__init__(save_dir=folder)
        self._folder = folder
        self._private = holds_user_data(config)
        self._run: Any = None
        self._failed = self._lacked_space = False
        self._owns_service = "WANDB_SERVICE" not in os.environ
        mode = logging_mode(config)
        self._borrowed = mode != "disabled" and open_run() is not None
        if mode == "disabled":
            return
        # Flat keys are the ones that a sweep sets, so swept and single runs group alike.
        values = flatten({**config.to_dict(), "wandb": {}})
        if not (id_file := folder / "wandb_id.txt").exists():
            write_atomically(id_file, open_run().id if self._borrowed else _new_id())
        with self._guarded():
            if self._borrowed:
                self._run = open_run()
                self._run.config.update(values, allow_val_change=True)
            else:
                identity = {**identity, "id": safe_name(id_file.read_text(encoding="utf-8"))}
                options = {**identity, **self._home(), **config.wandb, "config": values}
                self._start(options, online=mode == "online" and has_wandb_key())
            self._experiment = self._run
            write_json(
                folder / _HOME_FILE, {"project": self._run.project, "entity": self._run.entity}
            )
            # W&B's own step starts again at 0 when an offline run is resumed.
            for name in _PREFIXES if self._borrowed else ("",):
                self._run.define_metric(f"{name}*", step_metric="episodes")

    def _home(self) -> dict[str, str]:
        """The project and the entity in which the run began, or else the usual project."""
        stored = read_json(path) if (path := self._folder / _HOME_FILE).exists() else {}
        began = {key: stored[key] for key in ("project", "entity") if stored.get(key)}
        return {"project": os.environ.get("WANDB_PROJECT", DEFAULT_PROJECT), **began}

    def _start(self, options: dict[str, Any], online: bool) -> None:
        settings = wandb.Settings(
            silent=True, console="off", init_timeout=_START_SECONDS, finish_timeout=_UPLOAD_SECONDS
        )
        options = {
            **options,
            "dir": self._folder.resolve(),
            "reinit": "create_new",
            "resume": "allow",  # offline too, or each part that is synced would replace the last
            "settings": settings,
        }
        if online:
            try:
                self._run = wandb.init(**{**options, "mode": "online"})
            except Exception as error:
                warn(f"{explain(error)} This run logs offline.")
                if not self._stop_service():
                    options["id"] += "-offline"
        self._run = self._run or wandb.init(**{**options, "mode": "offline"})

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed and self._out_of_space(error):
                self._lacked_space = True  # the run's own next write will stop it, and say why
            elif not self._failed:
                warn(f"W&B failed ({error}). The run goes on, and its folder stays complete.")
            self._failed = True

    def _out_of_space(self, error: Exception) -> bool:
        """W&B's service reports a full disk in words of its own, so the disk is asked too."""
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            return True
        return self._folder.exists() and shutil.disk_usage(self._folder).free < _LEAST_FREE_BYTES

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
        plain = ("mean", "cvar", "objective_value")
        columns: list[Any] = ["actor", "quantile", "quantile_low", "quantile_high", *plain]
        columns.append("quantile_ci_unbounded")
        rows = [
            [name, r["quantile"], *r["quantile_ci"], *map(r.get, plain), " ".join(r[columns[-1]])]
            for name, r in actors.items()
        ]
        with self._guarded():
            table = wandb.Table(columns=columns, data=rows)
            self.log_metrics({"results/table": table, "episodes": results["train_episodes"]})
            self._summarise(results)
            artifact = wandb.Artifact(f"policy-{self._run.id}", type="model")
            # Offline, an artifact is a path until it is synced, and a resume replaces the policy.
            kept = self._folder / "wandb" / "policies" / secrets.token_hex(6) / policy.name
            write_atomically(kept, policy.read_bytes())
            artifact.add_file(str(kept.resolve()), policy="immutable", skip_cache=True)
            self._run.log_artifact(artifact)

    def log_worst_episodes(self, header: list[str], rows: list[Any], film: Path | None) -> None:
        """Their steps as a table, and their film."""
        if self.live:
            with self._guarded():
                columns: list[Any] = header
                media: dict[str, Any] = {"worst_episodes/steps": wandb.Table(columns, rows)}
                if film:
                    media["worst_episodes/film"] = wandb.Video(str(film), format="gif")
                self.log_metrics(media)
            if (results := self._folder / "results.json").exists():
                self._summarise(read_json(results))  # the summary of the last part is the one kept

    def log_backtest(
        self,
        series: Mapping[str, list[float]],
        results: dict[str, Any],
        pictures: Mapping[str, Path],
    ) -> None:
        """Each actor's running total over the tested rows, then the pictures and the summary."""
        if not self.live:
            return
        totals = {f"backtest/{name}": np.cumsum(values) for name, values in series.items()}
        rows = len(totals["backtest/policy"])
        for row in np.unique(np.linspace(0, rows - 1, _BACKTEST_ROWS).astype(int)).tolist():
            self.log_metrics(
                {"episodes": row + 1, **{key: total[row] for key, total in totals.items()}}
            )
        self.log_pictures(pictures, rows)
        self._summarise(results)

    def _summarise(self, results: dict[str, Any]) -> None:
        if "limits" in results:  # W&B plots no number within a list
            results = {**results, "limits": {str(i): x for i, x in enumerate(results["limits"], 1)}}
        with self._guarded():
            self._run.summary.update(
                {f"results/{k.replace('.', '/')}": v for k, v in flatten(results).items()}
            )

    def close(self, succeeded: bool) -> str:
        """Finish the W&B run, and say where it is. One that the caller opened stays open."""
        where = "" if self._run is None or self._borrowed else self._finish(succeeded)
        if self._lacked_space and succeeded:
            warn("W&B ran out of disk space, so its log is cut short. The folder is complete.")
        return where

    def _finish(self, succeeded: bool) -> str:
        where = ""
        with self._guarded():
            offline, url = self._run.offline, self._run.settings.run_url
            self._run.finish(exit_code=0 if succeeded else 1)
            paths = shlex.join(map(str, sorted(self._folder.glob("wandb/offline-run-*"))))
            why = ", since the run shows your data" * self._private
            sync = f"W&B logged offline{why}. To upload: wandb login, then wandb sync {paths}"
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
