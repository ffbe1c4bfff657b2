"""Whole episodes as a TensorDict of shape [episode, time].

The keys follow TorchRL: `observation`, `action`, and under `next` the `observation`, `reward`,
`terminated` and `truncated`. Beside them stand `mask` (the valid steps), `time`, and
the discounted `return` before the step and, under `next`, after it. A sampled policy adds its
`inputs` (scaled), its `log_prob` and the `raw_action` that it drew. A simulator may add an
`action_mask`, and under `next` its `info`. Rows with pictures are uint8, as `Packing` makes them.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.envs.checks import (
    allowed_actions,
    check_first_observation,
    first_step,
    observed_mask_columns,
)
from qppo_lightning.envs.packing import Packing
from qppo_lightning.envs.seeding import draw_seeds
from qppo_lightning.errors import NonFiniteError
from qppo_lightning.rollouts.actors import Actor

if TYPE_CHECKING:
    from tensordict import TensorDict


def part_sizes(simulator: Simulator, episodes: int, training: bool) -> list[int]:
    """The parts in which the simulator can play this many episodes."""
    width = simulator.most_at_once(training) or episodes
    return [min(width, episodes - first) for first in range(0, episodes, width)]


def rollout(
    simulator: Simulator,
    actor: Actor,
    episodes: int,
    generator: torch.Generator,
    discount: float,
    group_size: int = 1,
    steps: int | None = None,
    gradients: bool = False,
    exactly: bool = False,
) -> TensorDict:
    """Run episodes to their end, or for `steps` steps. Rewards past an end are zero.

    Observations become float32 or packed, unless they are kept `exactly` as they came.
    """
    from tensordict import TensorDict  # `qppo act` plays no episodes, and is spared the import

    if (device := generator.device).type != "cpu" and not simulator.runs_on_gpu:
        on_cpu = torch.Generator().manual_seed(draw_seeds(generator, 1)[0])

        def act(*state: Tensor) -> Tensor:
            return actor(*(own.to(device) for own in state)).cpu()

        options = (discount, group_size, steps, gradients, exactly)
        return rollout(simulator, act, episodes, on_cpu, *options).apply(lambda x: x.to(device))

    # Inference mode is faster, but would freeze tensors that a user's environment keeps.
    inference = simulator.fixed_length and not gradients
    with torch.inference_mode() if inference else torch.set_grad_enabled(gradients):
        given = simulator.reset(episodes, generator, group_size)
        check_first_observation(simulator, given, episodes)
        packing = Packing(simulator.observation_space)
        packs = packing.has_pictures and (simulator.packs_pictures or given.dtype == torch.uint8)
        packs, columns = packs and not exactly, observed_mask_columns(simulator)
        keep = packing.pack if packs else lambda rows: rows
        latest, observations = given, [keep(given)]
        times = torch.arange(steps or simulator.horizon, device=generator.device).float()
        returns = [times.new_zeros(episodes)]
        running = torch.ones_like(returns[0], dtype=torch.bool)
        never = ~running
        actions, rewards, flags, infos, masks = [], [], [], [], []
        for index, time in enumerate(times):
            allowed = allowed_actions(
                simulator, latest[:, columns] if columns else None, running, index
            )
            masks += allowed
            actions.append(actor(latest.float(), time, returns[-1], *allowed))
            if index:
                step = Step(*simulator.step(actions[-1]))
            else:
                step = first_step(simulator, given, actions[-1])
            observation, reward = step.observation, step.reward.float()
            if step.terminated is not None or step.truncated is not None:
                simulator.fixed_length = False
            if not simulator.fixed_length:
                terminated, truncated = (never if flag is None else flag for flag in step[2:])
                if step.truncated is None and index + 1 == simulator.horizon:
                    terminated = running  # the horizon is the problem's own end
                reward = torch.where(running, reward, 0.0)
                observation = torch.where(running[:, None], observation, latest)
                flags.append(torch.stack([running, terminated & running, truncated & running]))
                running = running & ~(terminated | truncated)
            latest = observation
            observations.append(keep(observation))
            rewards.append(reward)
            infos.append(simulator.step_info())
            returns.append(returns[-1].add(reward, alpha=discount**index))
            if flags and not running.any():
                break

    shape = (episodes, len(actions))
    if flags:
        unflagged = [torch.stack([~never, never, never])] * (shape[1] - len(flags))
        mask, terminated, truncated = torch.stack(unflagged + flags, 2)
        truncated[:, -1] |= running
    else:  # the horizon is the problem's own end
        mask = running.new_ones(shape)
        terminated, truncated = running.new_zeros((2, *shape))
        (terminated if shape[1] == simulator.horizon else truncated)[:, -1] = True
    seen = torch.stack(observations)
    seen = (seen if packs or exactly else seen.float()).transpose(0, 1)
    earned = torch.stack(returns, 1)
    following = {
        "observation": seen[:, 1:],
        "reward": torch.stack(rewards, 1),
        "return": earned[:, 1:],
        "terminated": terminated,
        "truncated": truncated,
    }
    if infos[0]:
        stacked = {key: torch.stack([info[key] for info in infos], 1) for key in infos[0]}
        following["info"] = TensorDict(stacked, shape)
    _check_finite(observation=seen, reward=following["reward"])
    batch = {
        "observation": seen[:, :-1],
        "action": torch.stack(actions, 1),
        "time": times[: shape[1]].clone().expand(shape),
        "return": earned[:, :-1],
        "mask": mask,
    }
    if masks:
        batch["action_mask"] = torch.stack(masks, 1)
    return TensorDict({**batch, "next": TensorDict(following, shape)}, shape)


def episode_totals(simulator: Simulator, episodes: TensorDict) -> dict[str, Tensor]:
    """What `limit.of` can name: each episode's `return`, and the simulator's metrics."""
    return {"return": episodes["next", "return"][:, -1], **episode_metrics(simulator, episodes)}


def episode_metrics(simulator: Simulator, episodes: TensorDict) -> dict[str, Tensor]:
    """The simulator's `metrics`, on the episodes' device."""
    if (device := episodes["mask"].device).type == "cpu" or simulator.runs_on_gpu:
        return simulator.metrics(episodes)
    metrics = simulator.metrics(episodes.apply(Tensor.cpu))
    return {key: values.to(device) for key, values in metrics.items()}


def _check_finite(**tensors: Tensor) -> None:
    """Name the earliest fault, since a bad observation spoils the rewards after it."""
    faults = []
    for name, values in tensors.items():
        if (
            values.is_floating_point()
            and not values.sum().isfinite()
            and (bad := ~values.isfinite()).any()
        ):
            faults.append((int(bad.transpose(0, 1).flatten(1).any(1).nonzero()[0]), name))
    if faults:
        step, name = min(faults)
        raise NonFiniteError(f"The environment gave a NaN or infinite {name} at step {step}.")
