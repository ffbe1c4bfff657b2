"""The run folder's layout, and its lock. Imports no torch."""

from __future__ import annotations

import contextlib
import csv
import itertools
import os
import shlex
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from qppo_lightning.errors import InputError
from qppo_lightning.io.files import write_atomically
from qppo_lightning.io.text import safe_name

_LOCK = ".lock"
_WANDB = ("wandb", "wandb_id.txt", "wandb_project.json")
_RUN_FILES = {
    *("config.yaml", "metrics.csv", "results.json", "samples.json", "previous_results.json"),
    *("policy.pt", "best_policy.pt", "last_policy.pt", "table.pt", "fitted.json", "answers.json"),
    *("checkpoints", "figures", "data", "previous", *_WANDB),
}
BACKTEST_FILES = {
    *("backtest.json", "decisions.csv", "periods.csv", "report.html"),
    *("folds", "figures", "previous", *_WANDB),
}


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.metrics = self.path / "metrics.csv"
        self.results = self.path / "results.json"
        self.samples = self.path / "samples.json"
        self.checkpoints = self.path / "checkpoints"
        self.figures = self.path / "figures"
        self.data = self.path / "data"
        self.table = self.path / "table.pt"
        self.fitted = self.path / "fitted.json"
        self.answers = self.path / "answers.json"
        self.needs_trust = False
        """Whether this is the user's own run, and names code. Advice then says how to trust it."""

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> RunFolder:
        folder = cls(path)
        if not folder.config.is_file():
            cause = "holds no config.yaml" if folder.path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the run folder that `qppo train` printed.")
        return folder

    @classmethod
    def create(cls, out: str | None, name: str) -> RunFolder:
        """The folder `out`, or else one under `runs/` that no other process has taken."""
        stem = f"{safe_name(name)}-{time.strftime('%Y%m%d-%H%M%S')}"
        for attempt in itertools.count(1):
            folder = cls(out or Path("runs", stem if attempt == 1 else f"{stem}-{attempt}"))
            try:
                folder.path.mkdir(parents=True, exist_ok=bool(out))
            except OSError as error:
                if not out and isinstance(error, FileExistsError) and folder.path.exists():
                    continue
                raise _unwritable(folder.path, error) from None
            break
        return folder

    def check_unused(self) -> None:
        if self.config.exists():
            raise InputError(
                f"{self.path} already holds a run, and a run is never overwritten. "
                f"Choose another out=, or go on with: {self.resume_command}"
            )
        if self.path.is_dir() and any(not p.name.startswith(".") for p in self.path.iterdir()):
            raise InputError(f"{self.path} is not empty. Choose a new folder with out=.")

    @property
    def resume_command(self) -> str:
        return f"qppo resume {shlex.quote(str(self.path))}" + " trust_code=true" * self.needs_trust

    def keep(self, *names: str) -> None:
        """Copy those of the files that exist to `previous/N`, before new results replace them."""
        places = (self.path / "previous" / str(number) for number in itertools.count(1))
        place = next(own for own in places if not own.exists())
        for file in filter(Path.exists, (self.path / name for name in names)):
            write_atomically(place / file.name, file.read_bytes())

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases the lock when its holder dies, even by SIGKILL."""
        lock = FileLock(self.path / _LOCK, blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path} is in use by another process. Wait for it to end, or stop it."
            ) from None
        except OSError as error:
            raise _unwritable(self.path, error) from None
        try:
            yield
        finally:
            lock.release()

    def read_metrics(self) -> dict[str, np.ndarray]:
        """The columns of `metrics.csv`, with NaN for an empty cell."""
        with self.metrics.open(newline="", encoding="utf-8") as file:
            header, *rows = csv.reader(file)
        table = np.array([[float(cell or "nan") for cell in row] for row in rows])
        return dict(zip(header, table.T, strict=True))


def holder_of(path: Path) -> Path | None:
    """The run or the backtest to whose own files a path belongs, whether it exists yet or not."""
    place = path.resolve()
    for folder in place.parents:
        name, config = place.relative_to(folder).parts[0].lower(), folder / "config.yaml"
        if name in _RUN_FILES and config.is_file() and b"format_version" in config.read_bytes():
            return folder
        if name in BACKTEST_FILES and (folder / "backtest.json").is_file():
            return folder
    return None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written: {error.strerror}. Choose another place with out=."
    )
