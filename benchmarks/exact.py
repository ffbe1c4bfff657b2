"""The exact distribution of a deterministic policy's return, on problems that are small tables."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from examples.problems import Deductible, SlipperyMaze, Underwriting

Transition = tuple[float, Hashable, float, bool]
"""The probability, the next state, the reward, and whether the episode ends."""


class Model(NamedTuple):
    starts: dict[Hashable, float]
    transitions: Callable[[Any, Any, int], list[Transition]]
    """From a state, an action and the number of steps taken."""
    observe: Callable[[Any], Any]
    horizon: int


def toy_text(env_id: str, horizon: int | None = None) -> Model:
    """One of Gymnasium's environments that publish their table."""
    env = gymnasium.make(env_id, max_episode_steps=horizon)
    table, first = env.unwrapped.P, env.unwrapped.initial_state_distrib
    starts = {int(state): first[state] for state in np.flatnonzero(first)}
    return Model(starts, lambda s, action, _: table[s][action], int, env.spec.max_episode_steps)


def slippery_maze() -> Model:
    maze = SlipperyMaze()

    def transitions(state: Any, action: int, time: int) -> list[Transition]:
        (place, armed), found = state, []
        for move in range(4):
            chance = maze.SLIP / 4 + (1 - maze.SLIP) * (move == action)
            row, column = reached = maze.moved(place, move)
            cell = maze.PLAN[row][column]
            reward = maze.PRIZE * (cell == "G") - (time < maze.COSTLY_STEPS)
            risk = maze.TRAP_CHANCE * (armed and cell == "X")
            following = (reached, armed and cell != "X")
            found.append((chance * (1 - risk), following, reward, cell == "G"))
            if risk:
                found.append((chance * risk, following, reward - maze.TRAP_COST, False))
        return found

    return Model({(maze.START, True): 1.0}, transitions, lambda state: state[0], 64)


def deductible() -> Model:
    def transitions(step: int, action: np.ndarray, _: int) -> list[Transition]:
        cover, loss = float(action[0]), 10.0 * step
        premium = Deductible.PREMIUM * cover * loss
        return [
            (1 - Deductible.CHANCE, step + 1, -premium, False),
            (Deductible.CHANCE, step + 1, -premium - (1 - cover) * loss, False),
        ]

    return Model({1: 1.0}, transitions, lambda step: [step], Deductible.STEPS)


def underwriting() -> Model:
    premiums, claims = Underwriting.PREMIUMS, {0: 1 - Underwriting.CHANCE}
    claims[Underwriting.CLAIM] = Underwriting.CHANCE

    def transitions(state: tuple[int, int], action: int, _: int) -> list[Transition]:
        return [
            (
                chance / len(premiums),
                (offered, state[1] - 1),
                int(action) * (state[0] - claim),
                False,
            )
            for claim, chance in claims.items()
            for offered in premiums
        ]

    starts = {(premium, Underwriting.OFFERS): 1 / len(premiums) for premium in premiums}
    return Model(starts, transitions, list, Underwriting.OFFERS)


def return_distribution(
    model: Model, predict: Callable[..., Any], discount: float, extras: Collection[str] = ()
) -> dict[float, float]:
    """The probability of each return, by following every branch to its end."""
    decide = functools.cache(lambda state, **known: predict(model.observe(state), **known))

    def act(state: Hashable, time: int, earned: float) -> Any:
        known = {"time": ("time", time), "return": ("return_so_far", earned)}
        return decide(state, **dict(known[name] for name in extras))

    running = {(state, 0.0): chance for state, chance in model.starts.items()}
    ended: dict[float, float] = defaultdict(float)
    for time in range(model.horizon):
        before, running = running, defaultdict(float)
        for (state, earned), chance in before.items():
            action = act(state, time, earned)
            for share, following, reward, done in model.transitions(state, action, time):
                total = earned + discount**time * reward
                if done or time + 1 == model.horizon:
                    ended[total] += chance * share
                else:
                    running[following, total] += chance * share
    return ended


def exact_cvar(
    model: Model,
    predict: Callable[..., Any],
    discount: float,
    alpha: float,
    extras: Collection[str] = (),
) -> float:
    returns, chances = np.array(
        sorted(return_distribution(model, predict, discount, extras).items())
    ).T
    in_tail = np.diff(np.minimum(chances.cumsum(), alpha), prepend=0)
    return float(in_tail @ returns / alpha)
