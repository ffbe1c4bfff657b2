"""A run's data as it was read, so that `qppo act` need not parse the run's own files again.

It only saves time. They are read if it is missing or damaged, or if they or the settings changed.
"""

import dataclasses
import typing
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.config import catalog
from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.files import DamagedFileError, read_tensors, write_tensors
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import fingerprint, learning_settings

_READER = 10
"""Raise it whenever the same files and settings come to be read as another table."""


def store_table(simulator: Simulator, folder: RunFolder, config: RunConfig) -> None:
    """Write the `table` of a shop or a market, for the folder's `config`. Others have none."""
    if isinstance(config.env, DataConfig) and isinstance(simulator, DecidesByRule):
        table = _packed(vars(simulator)["table"])
        write_tensors(folder.table, {"of": _origin(config), "table": table})


def stored_table(folder: RunFolder, config: RunConfig) -> Any:
    """What the reader would give for the folder's `config`, or None if that is not stored."""
    try:
        content = read_tensors(folder.table)
    except DamagedFileError:
        return None
    if content.get("of") != _origin(config):
        return None
    reader = catalog.entry("env", config.env_name).load("reader")
    return _unpacked(content["table"], typing.get_type_hints(reader)["return"])


def _origin(config: RunConfig) -> str:
    """It changes with the files' content, the settings, and the reader."""
    return f"{_READER} {fingerprint(learning_settings({'env': config.to_dict()['env']}))}"


def _packed(value: Any) -> Any:
    """Tensors and plain values, which load without running code."""
    if dataclasses.is_dataclass(value):
        return {own.name: _packed(getattr(value, own.name)) for own in dataclasses.fields(value)}
    if isinstance(value, pd.DataFrame):
        index, dated = value.index, isinstance(value.index, pd.DatetimeIndex)
        return {
            "values": _packed(value.to_numpy()),
            "index": (index.astype(str) if dated else index).tolist(),
            "dates": str(index.dtype) if dated else None,
            "columns": value.columns.tolist(),
        }
    if isinstance(value, str):
        return str(value)  # and no subclass of it
    if isinstance(value, np.ndarray):
        return torch.tensor(value.copy())
    return list(map(_packed, value)) if isinstance(value, list | tuple | frozenset) else value


def _unpacked(value: Any, kind: Any) -> Any:
    """The classes come from the reader's annotations, and never from the file."""
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _unpacked(own, hints[name]) for name, own in value.items()})
    if isinstance(value, dict):
        index = pd.Index(value["index"], dtype=value["dates"])
        return pd.DataFrame(value["values"].numpy(), index, value["columns"])
    if isinstance(value, list):
        return typing.get_origin(kind)(_unpacked(own, typing.get_args(kind)[0]) for own in value)
    return value.numpy() if isinstance(value, torch.Tensor) else value
