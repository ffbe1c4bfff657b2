"""A run's callbacks as one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from lightning.pytorch import Callback


class Chain(Callback):
    """Calls its members in order, each for the `on_*` hooks that it defines.

    Lightning visits every callback at every hook, several times a gradient step. With steps as
    short as ours, idle visits to seven callbacks cost more than writing the curves.
    """

    def __init__(self, members: Sequence[Callback]) -> None:
        for name, idle in vars(Callback).items():
            if name.startswith("on_"):
                hooks = [getattr(m, name) for m in members if getattr(type(m), name) is not idle]
                if hooks:
                    setattr(self, name, _in_order(hooks))


def _in_order(hooks: Sequence[Callable[..., None]]) -> Callable[..., None]:
    def call(*args: Any, **kwargs: Any) -> None:
        for hook in hooks:
            hook(*args, **kwargs)

    return call
