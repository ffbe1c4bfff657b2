"""A few episodes before any work, to refuse an environment whose results would be wrong."""

import contextlib
import math
from collections.abc import Iterator
from typing import NoReturn

import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.protocols import Generators
from qppo_lightning.envs.seeding import Stream, isolate_rng, make_generator, seed_globals
from qppo_lightning.errors import InputError, NonFiniteError
from qppo_lightning.policies.heads import Head
from qppo_lightning.rollouts.episodes import part_sizes, rollout

_COPIES, _MOST_EPISODES, _FEWEST_ROUNDS, _NUMBERS_A_ROUND = 8, 40, 5, 2**20
_NEGLIGIBLE = 1e-4  # a standard deviation that may be float64's own rounding


def vet(simulator: Simulator, head: Head) -> None:
    """Refuse episodes that share their noise, and observations that float32 erases.

    Rounds of episodes are played on other seeds, all under one series of random actions.
    """
    if simulator.vetted:
        return
    period = simulator.copy_period
    count = part_sizes(simulator, period * max(math.ceil(_COPIES / period), 2), training=False)[0]
    # A random action may break what a policy never would. If not, training will name the fault.
    with isolate_rng(), contextlib.suppress(NonFiniteError):
        seed_globals()
        simulator.reset(count, make_generator(Stream.WARMUP), 1)
        fresh, rounds = simulator.copies_generators(), _rounds(simulator, head, count)
        _refuse_erased(next(rounds)[..., :-1].flatten(0, 1))  # later ones follow an episode
        _refuse_common_draws(rounds, count, period)
        simulator.reset(count, make_generator(Stream.WARMUP), 1)
        _refuse_twin_generators(fresh, simulator.copies_generators())
    simulator.vetted = True


def _rounds(simulator: Simulator, head: Head, count: int) -> Iterator[Tensor]:
    """Each round's observations and rewards, [episode, time, features + 1], NaN past an end."""
    features = spaces.flatdim(simulator.observation_space)
    steps = min(simulator.horizon, max(_NUMBERS_A_ROUND // (count * features), 1))
    for number in range(1 + max(math.ceil(_MOST_EPISODES / count), _FEWEST_ROUNDS)):
        noise = make_generator(Stream.WARMUP)

        def act(*state: Tensor, noise: torch.Generator = noise) -> Tensor:
            output = 0.5 * torch.randn(head.outputs, generator=noise).expand(count, -1)
            return head.action(head.mode(head.restrict(output, state[3] if state[3:] else None)))

        generator = make_generator(Stream.WARMUP, number)
        played = rollout(simulator, act, count, generator, 1, steps=steps, exactly=True)
        parts = played["observation"].double(), played["next", "reward"].double()[..., None]
        values = torch.cat(parts, 2).masked_fill(~played["mask"][..., None], math.nan)
        yield torch.nn.functional.pad(values, (0, 0, 0, steps - played.shape[1]), value=math.nan)


def _refuse_erased(rows: Tensor) -> None:
    """`rows` are observations, [step, features]."""
    rows = rows[~rows.isnan().any(1)]
    std, rounding = (own.std(0, correction=0) for own in (rows, rows - rows.float()))
    if len(erased := ((std > _NEGLIGIBLE) & (rounding > std / 4)).nonzero()):
        feature = int(erased[0])
        raise InputError(
            f"Feature {feature} of the observation is about {float(rows[:, feature].mean()):.2g} "
            "and varies so little beside that size that float32, in which the policy works, "
            "erases its changes. Subtract its usual value in the environment."
        )


def _refuse_common_draws(rounds: Iterator[Tensor], count: int, period: int) -> None:
    """A number that changes from round to round, but is the same in all copies, is one draw."""
    played = [next(rounds)]
    for latest in rounds:
        played.append(latest)
        cells = torch.stack(played).flatten(2).nan_to_num(math.inf)  # [round, episode, cell]
        evidence = max(_agreements(cells, own) for own in (1, min(period, count)))
        if not evidence:
            return
    if evidence >= _COPIES - 1:
        _refuse("Episodes that are played side by side meet the same random draws")


def _agreements(cells: Tensor, period: int) -> int:
    """How often copies agreed on a new value, at most in any cell on which they never differ."""
    copies = cells.shape[1] // period
    cells = cells[:, : copies * period].unflatten(1, (copies, period))
    values = cells[:, 0].flatten(0, 1).sort(0).values
    changes = (values[1:] != values[:-1]).sum(0)
    alike = (cells == cells[:, :1]).flatten(0, 2).all(0)
    return int((changes * alike).max()) * (copies - 1)


def _refuse_twin_generators(fresh: list[Generators], later: list[Generators]) -> None:
    """This also finds draws that are rare, or that other noise hides."""
    for path, (identity, state) in fresh[0].items() if fresh else ():
        twin, twins_state = fresh[1].get(path, (None, None))
        if twin != identity and twins_state == state != later[0].get(path, (None, state))[1]:
            name = path.rpartition(".")[2]
            _refuse(f"Every copy of the environment draws the same numbers from its own `{name}`")


def _refuse(cause: str) -> NoReturn:
    raise InputError(
        f"{cause}, so repeats would pass for fresh episodes. Draw every random choice from "
        "self.np_random, after super().reset(seed=seed). In a Simulator, draw one for each episode "
        "from `generator`, and in TorchRL from a generator that _set_seed seeds."
    )
