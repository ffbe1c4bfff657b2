"""Where the time of a whole run goes."""

import collections
import functools
import time
from typing import Any

import lightning
import torch
from lightning.pytorch.core.optimizer import LightningOptimizer

from qppo_lightning import evaluation
from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.experiments import api, results
from qppo_lightning.tracking import chain, pictures, validation

OVERHEADS = ("Lightning", "logging", "figures")


class Ledger:
    """Charges each moment to the account of the innermost watched call."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self._open = ["outside"]
        self._since = time.perf_counter()

    def watch(self, account: str, owner: Any, *names: str) -> None:
        for name in names:
            setattr(owner, name, self.charged(account, getattr(owner, name)))

    def charged(self, account: str, function: Any) -> Any:
        @functools.wraps(function)
        def timed(*args: Any, **kwargs: Any) -> Any:
            self._settle()
            self._open.append(account)
            try:
                return function(*args, **kwargs)
            finally:
                self._settle()
                self._open.pop()

        return timed

    def _settle(self) -> None:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now


def watch_runs(module: Algorithm[Any]) -> Ledger:
    """Patch this process, so that `api.train` of a module like this one is accounted for.

    Whatever is not named here counts as logging.
    """
    ledger = Ledger()
    ledger.watch("logging", api, "train")
    in_order = chain._in_order
    chain._in_order = lambda hooks: ledger.charged("logging", in_order(hooks))

    ledger.watch("Lightning", lightning.Trainer, "__init__", "fit")
    ledger.watch("Lightning", lightning.LightningModule, "optimizers", "manual_backward")
    ledger.watch("Lightning", LightningOptimizer, "step")

    ledger.watch("figures", pictures.Pictures, "on_train_batch_end", "publish")
    ledger.watch("figures", results, "kde_figure", "episode_figure", "curves_figure")
    ledger.watch("logging", pictures.WandbLog, "log_pictures")

    hooks = ("on_train_start", "on_train_batch_start", "training_step", "on_before_optimizer_step")
    ledger.watch("work", type(module), *hooks)
    ledger.watch("work", torch.Tensor, "backward")
    ledger.watch("work", torch.optim.AdamW, "step")
    ledger.watch("work", type(module.simulator), "baselines")
    ledger.watch("work", evaluation, "play")
    ledger.watch("work", validation, "play")
    return ledger
