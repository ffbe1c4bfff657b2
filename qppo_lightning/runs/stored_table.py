"""A run's data as it was read, and the models that were fitted on it.

The files are read again if the table is missing or damaged, or if they or the settings changed.
"""

import dataclasses
import json
import typing
from typing import Any

import numpy as np
import pandas as pd
import torch

from qppo_lightning.config import catalog
from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.io.files import (
    DamagedFileError,
    read_json,
    read_tensors,
    write_json,
    write_tensors,
)
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import fingerprint, learning_settings

_READER = 10
"""Raise it whenever the same files and settings come to be read as another table."""


def store_table(simulator: Simulator, folder: RunFolder, config: RunConfig) -> None:
    """Write the `table` of a shop or a market, for the folder's `config`. Others have none."""
    if isinstance(config.env, DataConfig) and isinstance(simulator, DecidesByRule):
        table = vars(simulator)["table"]
        if fitted := json.loads(table.fitted):
            write_json(folder.fitted, {"data": _origin(config), "fitted": fitted})
        packed = _packed(dataclasses.replace(table, fitted="{}"))
        write_tensors(folder.table, {"of": f"{_READER} {_origin(config)}", "table": packed})


def stored_simulator(folder: RunFolder, config: RunConfig, source: Any = None) -> Simulator:
    """The environment of the folder's `config`. `source` is one that was made in Python."""
    table = stored_table(folder, config)
    if (fitted := stored_fit(folder, config)) != "{}":
        table = table or catalog.entry("env", config.env_name).load("reader")(config.env)
        table.fitted = fitted
    return make_simulator(config.env_name, config.env, source, table)


def stored_fit(folder: RunFolder, config: RunConfig | None = None) -> str:
    """`Table.fitted`, unless the data or the settings of the `config` are no longer the run's."""
    stored = read_json(folder.fitted) if folder.fitted.exists() else {}
    is_current = config is None or stored.get("data") == _origin(config)
    return json.dumps(stored.get("fitted", {}) if is_current else {})


def stored_table(folder: RunFolder, config: RunConfig) -> Any:
    """What the reader would give for the folder's `config`, or None if that is not stored."""
    try:
        content = read_tensors(folder.table)
    except DamagedFileError:
        return None
    if content.get("of") != f"{_READER} {_origin(config)}":
        return None
    reader = catalog.entry("env", config.env_name).load("reader")
    return _unpacked(content["table"], typing.get_type_hints(reader)["return"])


def _origin(config: RunConfig) -> str:
    """It changes with the files' content and the settings."""
    return fingerprint(learning_settings({"env": config.to_dict()["env"]}))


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
