"""Stable-Baselines3's PPO at its best on the problems with known answers.

PPO maximises the mean. It is given every chance at the tail: of several settings, and of ten
checkpoints of each, the one with the best objective on validation episodes is scored.
"""

import copy
import itertools
import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from benchmarks.targets import Problem
from qppo_lightning.risk.objectives import make_objective

_CHECKPOINTS, _COPIES = 10, 16
_VALIDATION_SEED, _EVALUATION_SEED = 10**6, 10**7
# The RL Baselines3 Zoo's settings, which come without normalisation.
_ZOO = {"n_steps": 1024, "n_epochs": 4, "gamma": 0.999, "gae_lambda": 0.98, "ent_coef": 0.01}
_GRID = [
    {"n_steps": 128, "batch_size": 512, "gamma": 1.0, "learning_rate": rate, "ent_coef": entropy}
    for rate, entropy in itertools.product((3e-4, 3e-3), (0, 0.01))
]
# Its defaults, which are the PPO paper's settings for MuJoCo: 2,048 steps a batch.
_USUAL_COPIES, _USUAL = 4, {"n_steps": 512}
Predict = Callable[[np.ndarray], np.ndarray]


def best_peer(problem: Problem) -> float:
    """The objective of the best candidate, on episodes that played no part in choosing it."""
    torch.set_num_threads(1)
    from_zoo = problem.env_id.startswith("LunarLander")
    candidates = [
        predict
        for options in ([_ZOO] if from_zoo else _GRID)
        for predict in _checkpoints(problem, options, 10**6 if from_zoo else 300_000, not from_zoo)
    ]
    episodes = min(problem.episodes // 5, 2_000)
    best = max(candidates, key=lambda c: score(problem, c, episodes, _VALIDATION_SEED))
    return score(problem, best, problem.episodes, _EVALUATION_SEED)


def usual_peer(problem: Problem, steps: int, seed: int) -> dict[str, float]:
    """One run with the default settings and normalisation, and its best checkpoint's objective."""
    torch.set_num_threads(1)
    started = time.monotonic()
    candidates = _checkpoints(problem, _USUAL, steps, True, _USUAL_COPIES, seed)
    seconds = time.monotonic() - started
    best = max(candidates, key=lambda c: score(problem, c, 50, _VALIDATION_SEED))
    value = score(problem, best, problem.episodes, _EVALUATION_SEED)
    return {"value": value, "steps": steps, "seconds": seconds}


def _checkpoints(
    problem: Problem,
    options: dict[str, Any],
    steps: int,
    normalise: bool,
    copies: int = _COPIES,
    seed: int = 0,
) -> list[Predict]:
    env = make_vec_env(lambda: gymnasium.make(problem.env_id), copies, seed=seed * copies)
    env = VecNormalize(env, norm_obs=normalise, norm_reward=normalise)
    model, saved = PPO("MlpPolicy", env, seed=seed * copies, device="cpu", **options), []
    for _ in range(_CHECKPOINTS):
        model.learn(steps // _CHECKPOINTS, reset_num_timesteps=False)
        policy = type(model.policy)(env.observation_space, env.action_space, lambda _: 0.0)
        policy.load_state_dict(model.policy.state_dict())
        scaler = copy.deepcopy(env)
        saved.append(
            lambda x, p=policy, s=scaler: p.predict(s.normalize_obs(x), deterministic=True)[0]
        )
    return saved


def score(problem: Problem, predict: Predict, episodes: int, seed: int) -> float:
    copies, returns = [gymnasium.make(problem.env_id) for _ in range(50)], np.zeros(episodes)
    for first in range(0, episodes, len(copies)):
        seen = {i: env.reset(seed=seed + first + i)[0] for i, env in enumerate(copies)}
        while seen:
            for i, action in zip(list(seen), predict(np.array(list(seen.values()))), strict=True):
                seen[i], reward, terminated, truncated, _ = copies[i].step(action)
                returns[first + i] += reward
                if terminated or truncated:
                    del seen[i]
    return float(make_objective(problem.objective, problem.alpha, 0).value(torch.tensor(returns)))
