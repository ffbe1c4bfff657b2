"""`compile=true`: the heavy parts of an update under `torch.compile`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule

from qppo_lightning.errors import warn

Result = TypeVar("Result")
_HOOKS = ("_forward_pre_hooks", "_forward_hooks", "_backward_pre_hooks", "_backward_hooks")


class Compiler:
    """Calls functions compiled, or as they are where compiling would fail or change them."""

    def __init__(self, wanted: bool) -> None:
        self.wanted, self.active = wanted, False
        self._functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if not self.active:
            return function(*arguments)
        if function not in self._functions:
            self._functions[function] = torch.compile(function)
        return self._functions[function](*arguments)

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the module compiles its own functions."""
        return {**vars(self), "_functions": {}}

    def check_toolchain(self, module: LightningModule) -> None:
        """Try a small function, so that a missing compiler cannot fail an update halfway."""
        try:
            if self.wanted:
                torch.compile(_probe)(torch.ones(2, device=module.device))
        except Exception as error:  # each platform and version of torch raises its own
            self.wanted, cause = False, str(error).strip().partition("\n")[0]
            warn(
                "compile=true needs a working C++ compiler, such as g++, and Triton on a GPU. "
                f"Training goes on uncompiled. ({cause})"
            )

    def check_hooks(self, module: LightningModule) -> None:
        """Compiled code would miss a hook on a layer. Lightning's hooks all lie outside it."""
        layers = (layer for network in module.children() for layer in network.modules())
        hooks = (getattr(layer, kind) for layer in layers for kind in _HOOKS)
        self.active = self.wanted and not any(hooks)
        if self.wanted and not self.active:
            warn("While a network has hooks, its updates run uncompiled, so that they are called.")


def _probe(values: torch.Tensor) -> torch.Tensor:
    return values.exp() + 1
