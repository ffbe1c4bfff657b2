"""The networks of policies and critics."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.errors import InputError

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh}  # in place, they would break backward hooks
_ROWS_AT_ONCE = 8192


class Network(nn.Module):
    """A body and a linear output layer, over a flat observation followed by `extras` inputs.

    The body runs in `low_precision` if that is set; the output layer is always float32.
    """

    low_precision: torch.dtype | None = None

    def __init__(
        self,
        shape: tuple[int, ...],
        extras: int,
        outputs: int,
        config: PolicyConfig,
        for_actions: bool = False,
    ) -> None:
        super().__init__()
        bodies = {"mlp": DenseBody, "temporal": TemporalBody, "shared": SharedBody}
        body: Any = bodies[config.body](shape, extras, config)
        self.body = body
        self.shared, self.by_row = config.body == "shared", config.body == "shared" and for_actions
        if self.by_row and outputs % shape[0]:
            raise InputError("policy.body=shared needs an action for each row of the observation.")
        self.output = nn.Linear(body.features, outputs // shape[0] if self.by_row else outputs)
        nn.init.orthogonal_(self.output.weight, 0.01)
        nn.init.zeros_(self.output.bias)

    def forward(self, inputs: Tensor) -> Tensor:
        """[rows, features] -> [rows, outputs]"""
        if self.low_precision is None:
            return self._finish(self.body(inputs))
        # Autocast's cache would keep the weights of before an optimiser step.
        with torch.autocast(inputs.device.type, self.low_precision, cache_enabled=False):
            hidden = self.body(inputs)
        return self._finish(hidden.float())

    def _finish(self, hidden: Tensor) -> Tensor:
        """Of a shared body, a policy takes each row's output, and a critic their mean."""
        if not self.shared:
            return self.output(hidden)
        return self.output(hidden).flatten(1) if self.by_row else self.output(hidden.mean(1))

    def in_parts(self, inputs: Tensor) -> Tensor:
        """`forward` for many rows, at a cost per row that does not grow with their number.

        Small hidden layers stay in the CPU's cache, and the allocator reuses their memory.
        """
        if len(inputs) <= _ROWS_AT_ONCE:
            return self(inputs)
        return torch.cat([self(part) for part in inputs.split(_ROWS_AT_ONCE)])


class DenseBody(nn.Module):
    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        super().__init__()
        sizes = [math.prod(shape) + extras, *config.widths]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(sizes))
        self.activation = _ACTIVATIONS[config.activation]
        self.features = sizes[-1]

    def forward(self, hidden: Tensor) -> Tensor:
        for layer in self.layers:
            hidden = self.activation(layer(hidden))
        return hidden


class SharedBody(DenseBody):
    """The same dense layers for each row of a [rows, channels] observation, in any order."""

    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        if len(shape) != 2:
            raise InputError(
                f"policy.body=shared needs observations of shape (rows, channels), not {shape}."
            )
        super().__init__(shape[1:], extras, config)
        self.shape = shape

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(_by_row(hidden, *self.shape))


def _by_row(inputs: Tensor, rows: int, channels: int) -> Tensor:
    """[batch, features] -> [batch, rows, channels + extras]. Extra inputs join every row."""
    hidden = inputs[:, : rows * channels].reshape(-1, rows, channels)
    if inputs.shape[1] == rows * channels:
        return hidden
    return torch.cat([hidden, inputs[:, None, rows * channels :].expand(-1, rows, -1)], 2)


class TemporalBody(nn.Module):
    """Unpadded convolutions along the periods of a [periods, channels] observation.

    Each is a linear layer on sliding windows, which is faster than Conv1d at these sizes.
    """

    def __init__(self, shape: tuple[int, ...], extras: int, config: PolicyConfig) -> None:
        super().__init__()
        if len(shape) != 2:
            raise InputError(
                "policy.body=temporal needs observations of shape (periods, channels), "
                f"not {shape}. Set policy.body=mlp."
            )
        self.periods, self.channels = shape
        self.activation = _ACTIVATIONS[config.activation]
        self.kernels: list[int] = []
        self.layers = nn.ModuleList()
        periods, channels = self.periods, self.channels + extras
        for width in config.widths:
            kernel = min(config.kernel_size, periods)
            self.kernels.append(kernel)
            self.layers.append(nn.Linear(kernel * channels, width))
            periods, channels = periods - kernel + 1, width
        self.features = periods * channels

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = _by_row(inputs, self.periods, self.channels)
        for kernel, layer in zip(self.kernels, self.layers, strict=True):
            positions = hidden.shape[1] - kernel + 1
            windows = torch.cat([hidden[:, k : k + positions] for k in range(kernel)], 2)
            hidden = self.activation(layer(windows))
        return hidden.flatten(1)
