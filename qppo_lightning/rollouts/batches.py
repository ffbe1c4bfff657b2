"""Episodes of unequal length: padding them, and leaving the padding out."""

import torch
from tensordict import TensorDict
from torch import Tensor


def valid_steps(values: Tensor, mask: Tensor) -> Tensor:
    """[episode, time, ...] -> [step, ...], without the padding past an episode's end."""
    return values.flatten(0, 1) if mask.all() else values[mask]


def pad_steps(rows: Tensor, mask: Tensor) -> Tensor:
    """The inverse of `valid_steps`, with zeros for the padding."""
    if len(rows) == mask.numel():
        return rows.unflatten(0, mask.shape)
    return rows.new_zeros((*mask.shape, *rows.shape[1:])).index_put((mask,), rows)


def join(*batches: TensorDict) -> TensorDict:
    """Batches of episodes as one. A shorter one repeats its last step, masked."""
    if len(batches) == 1:
        return batches[0]
    steps = torch.arange(max(b.shape[1] for b in batches), device=batches[0]["mask"].device)
    padded = []
    for batch in batches:
        if (length := batch.shape[1]) < len(steps):
            batch = batch[:, steps.clamp(max=length - 1)]
            for key in ("mask", ("next", "reward"), ("next", "terminated"), ("next", "truncated")):
                batch[key][:, length:] = 0
        padded.append(batch)
    return TensorDict.cat(padded, 0)
