"""Imported once by a sweep's fork server, so that no run has to load the libraries."""

import importlib

from qppo_lightning.runs.process import lasting_imports

with lasting_imports():
    for _name in (
        *("wandb.apis.public", "pandas", "qppo_lightning.runs.api"),
        *("torch._dynamo", "torchrl.objectives"),
    ):
        importlib.import_module(_name)
