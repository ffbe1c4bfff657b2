"""The example problems and their exact evaluation, against optima that are found another way."""

import functools
import itertools

import gymnasium
import numpy as np
import pytest
from scipy import optimize, sparse

from benchmarks import exact
from benchmarks.targets import PROBLEMS


def test_the_slippery_maze_s_optimum_by_backward_induction():
    model = exact.slippery_maze()
    transitions = functools.cache(model.transitions)

    @functools.cache
    def shortfall(state, time, gap):
        """The least expected (q - R)+, where the return so far is `gap` below q."""
        if time == model.horizon:
            return max(gap, 0)
        return min(
            sum(
                p * (max(gap - reward, 0) if done else shortfall(then, time + 1, gap - reward))
                for p, then, reward, done in transitions(state, action, time)
            )
            for action in range(4)
        )

    (start,) = model.starts
    best = max(q - shortfall(start, 0, q) / 0.1 for q in (-4, -3, -2))
    assert best == pytest.approx(PROBLEMS["Slippery maze"].best_known, abs=1e-3)


def test_the_deductible_s_optimum_by_a_linear_programme():
    losses, struck = 10.0 * np.arange(1, 11), np.array([*itertools.product((0, 1), repeat=10)])
    chances = np.where(struck, 0.0005, 0.9995).prod(1)
    # Over the covers, q, and each outcome's shortfall: maximise q - E[shortfall] / alpha.
    found = optimize.linprog(
        np.r_[np.zeros(10), -1, chances / 0.001],
        sparse.hstack([(0.15 - struck) * losses, np.ones((1024, 1)), -sparse.eye(1024)]),
        -struck @ losses,
        bounds=[(0, 1)] * 10 + [(None, None)] + [(0, None)] * 1024,
    )
    value = exact.exact_cvar(exact.deductible(), lambda t: [found.x[t[0] - 1]], 1, 0.001)
    assert value == pytest.approx(-found.fun, abs=1e-3)
    assert value == pytest.approx(PROBLEMS["Deductible"].best_known, abs=0.01)


def returns_under(rule, name, episodes):
    env = gymnasium.make(PROBLEMS[name].env_id, disable_env_checker=True)
    returns = np.zeros(episodes)
    for episode in range(episodes):
        (observation, _), ended = env.reset(seed=episode), False
        while not ended:
            observation, reward, *ends, _ = env.step(rule(observation))
            returns[episode], ended = returns[episode] + reward, any(ends)
    return returns


def cvar_of_the_dam(rule):
    return np.sort(returns_under(rule, "Dam", 2_000))[:200].mean()


@pytest.mark.slow
def test_the_dam_s_best_constant_is_a_full_release():
    *smaller, full = (cvar_of_the_dam(lambda _, r=r: [r]) for r in (0.3, 0.4, 0.7, 1))
    assert full > max(smaller)
    assert full == pytest.approx(6, abs=0.5)


@pytest.mark.slow
def test_the_dam_s_best_known_is_the_release_down_to_a_tuned_level():
    def cvar(level):
        return cvar_of_the_dam(lambda seen: [min(max(seen[0] - level, 0), 1)])

    lower, tuned, higher = map(cvar, (2.3, 2.65, 3.0))
    assert tuned > max(lower, higher)
    assert tuned == pytest.approx(PROBLEMS["Dam"].best_known, abs=0.7)


@pytest.mark.parametrize(("name", "action"), [("Slippery maze", 1), ("Deductible", [0.5])])
def test_a_model_gives_the_returns_that_its_environment_does(name, action):
    returns = returns_under(lambda _: action, name, 3_000)
    mean = exact.exact_cvar(PROBLEMS[name].model(), lambda _: action, 1, alpha=1)
    assert returns.mean() == pytest.approx(mean, abs=4 * returns.std() / len(returns) ** 0.5)
