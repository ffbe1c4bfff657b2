"""An LSTM over the steps of whole episodes."""

from typing import Any

import torch
from torch import Tensor, nn

from qppo_lightning.errors import InputError


class Memory:
    """The state of an LSTM between the steps of episodes that are played side by side."""

    state: Any = None


class Recurrent(nn.Module):
    """Adds an LSTM's output to each row of features. The state is zero at an episode's start."""

    def __init__(self, features: int, hidden_size: Any) -> None:
        super().__init__()
        if not isinstance(hidden_size, int) or hidden_size < 1:
            raise InputError(f"policy.kwargs.hidden_size must be at least 1, not {hidden_size!r}.")
        self.lstm = nn.LSTM(features, hidden_size, batch_first=True)
        self.features = features + hidden_size
        with torch.no_grad():  # the input and forget gates start with time scales of 1 to 100 steps
            retention = torch.linspace(0, 4.6, hidden_size)
            self.lstm.get_parameter("bias_hh_l0")[: 2 * hidden_size] = torch.cat(
                [-retention / 2, retention]
            )

    def forward(self, rows: Tensor, starts: Tensor, memory: Memory | None = None) -> Tensor:
        """With a `memory`, a step of each episode. Else all steps of each, one after the other."""
        with torch.autocast(rows.device.type, enabled=False):  # rounding would add up over steps
            rows = rows.float()
            if memory is not None:
                hidden, memory.state = self.lstm(rows[:, None], None if starts[0] else memory.state)
                return torch.cat([rows, hidden[:, 0]], 1)
            if not starts[0]:
                raise InputError("policy.body=lstm needs the steps of whole episodes, in order.")
            episode = starts.cumsum(0) - 1
            time = torch.arange(len(rows), device=rows.device) - starts.nonzero()[episode, 0]
            padded = rows.new_zeros((int(episode[-1]) + 1, int(time.max()) + 1, rows.shape[1]))
            hidden = self.lstm(padded.index_put((episode, time), rows))[0]
            return torch.cat([rows, hidden[episode, time]], 1)
