"""rejax's PPO on `inventory_uniform`, rewritten in JAX so that the whole iteration compiles."""

import time
from typing import Any

import jax
import numpy as np
import torch
from gymnax.environments import spaces
from jax import numpy as jnp
from rejax import PPO

from benchmarks.race import COPIES, ENV, MINIBATCHES, Stopwatch
from qppo_lightning.envs.adapters.factory import as_simulator

State = tuple[jax.Array, jax.Array]  # the last periods' rows, and the time


class Inventory:
    """An action in [-1, 1] spans the orders, as ours does."""

    default_params = None

    def __init__(self) -> None:
        ours: Any = as_simulator(ENV)
        self.first = ours.reset(1, torch.Generator())[0].numpy()
        self.profits = ours.unit_profits().sum(1)
        self.horizon, self.most, self.high = ours.horizon, ours.max_order, ours.config.demand.high
        self._check_against(ours)

    def observation_space(self, params: None) -> spaces.Box:
        return spaces.Box(0, np.inf, self.first.shape)

    def action_space(self, params: None) -> spaces.Box:
        return spaces.Box(-1, 1, (1,))

    def reset(self, key: jax.Array, params: None) -> tuple[jax.Array, State]:
        return jnp.asarray(self.first), (jnp.asarray(self.first), jnp.array(0))

    def step(self, key: jax.Array, state: State, action: jax.Array, params: None) -> tuple:
        demand = jax.random.randint(key, (), 0, self.high + 1)
        rows, reward = self.period(state[0], self.order(action[0]), demand)
        done = state[1] + 1 == self.horizon
        rows = jnp.where(done, self.first, rows)
        return rows, (rows, jnp.where(done, 0, state[1] + 1)), reward, done, {}

    def order(self, action: jax.Array) -> jax.Array:
        return jnp.round((action.clip(-1, 1) + 1) * self.most / 2)

    def period(self, rows: Any, order: Any, demand: Any) -> tuple[jax.Array, jax.Array]:
        available = rows[-4] + rows[2]
        sold = jnp.minimum(demand, available)
        row = jnp.array([available - sold, demand - sold, order, demand], float)
        return jnp.concatenate([rows[4:], row]), row @ self.profits

    def _check_against(self, ours: Any) -> None:
        rows = self.first
        for order in (3, 20, 0, 11, 7, 0, 0, 15):
            seen, reward, *_ = ours.step(torch.tensor([[order]]))
            rows, profit = self.period(rows, order, float(seen[0, -1]))
            np.testing.assert_allclose([*rows, profit], [*seen[0], *reward], atol=1e-4)


def train_rejax(watch: Stopwatch, seed: int, epochs: int, lr: float) -> None:
    env = Inventory()
    learner = PPO.create(
        env=env,
        num_envs=COPIES,
        num_steps=env.horizon,
        num_minibatches=MINIBATCHES,
        num_epochs=epochs,
        learning_rate=lr,
        ent_coef=0.0,
        normalize_observations=True,
        normalize_rewards=True,
        agent_kwargs={"hidden_layer_sizes": (64, 64), "activation": "relu"},
    )
    started = time.perf_counter()
    first = learner.init_state(jax.random.PRNGKey(seed))
    # With the types that an iteration returns, so that it compiles once.
    later = jax.eval_shape(learner.train_iteration, first)
    state = jax.tree.map(lambda value, like: jnp.asarray(value, like.dtype), first, later)
    iterate = jax.jit(learner.train_iteration).lower(state).compile()
    watch.compiling = time.perf_counter() - started

    @jax.jit
    def orders(state: Any, seen: jax.Array) -> jax.Array:
        seen = learner.normalize_obs(state.obs_rms_state, seen)
        return env.order(
            learner.actor.apply(state.actor_ts.params, seen, method="_action_dist").loc
        )

    def act(seen: torch.Tensor, *_: torch.Tensor) -> torch.Tensor:
        return torch.tensor(np.asarray(orders(state, seen.numpy())))

    watch.start()
    while not watch.lap(int((state := iterate(state)).global_step), act):
        pass
