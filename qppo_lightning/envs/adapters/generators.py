"""The random generators that a user's environment holds. Imports no torch, for workers' sake."""

import collections
import itertools
import pickle
import random
import sys
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS, _MOST_ITEMS = 20_000, 100


def generators_in(env: object) -> dict[str, tuple[int, bytes]]:
    """Each one's identity and state, by the attributes that lead to it. The nearest come first."""
    found, seen = {}, {id(env)}
    waiting = collections.deque([("env", env)])
    while waiting and len(seen) < _MOST_OBJECTS:
        path, value = waiting.popleft()
        if state := _state(value):
            found[path] = id(value), state
            continue
        for name, member in _members(value):
            if id(member) not in seen:
                seen.add(id(member))
                waiting.append((f"{path}.{name}", member))
    return found


def _state(value: Any) -> bytes | None:
    if type(value) in (np.random.Generator, np.random.RandomState, random.Random):
        return pickle.dumps(value)
    if (torch := sys.modules.get("torch")) and type(value) is torch.Generator:
        return value.get_state().numpy().tobytes()
    return None


def _members(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, dict | list | tuple):  # a long one is data
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return itertools.islice(items, _MOST_ITEMS)
    if isinstance(value, type | ModuleType | FunctionType):
        return ()
    return getattr(value, "__dict__", {}).items()
