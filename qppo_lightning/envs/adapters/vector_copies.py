"""The members of a Gymnasium vector environment as copies."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import iterate

from qppo_lightning.envs.adapters.copies import Copies, Outcome, brief, flat_mask, one_number
from qppo_lightning.errors import InputError


class VectorCopies(Copies):
    """A member whose episode has ended starts another, which is ignored."""

    def __init__(self, env: VectorEnv, masks: bool, owned: bool) -> None:
        super().__init__([], masks)
        self.env, self.width, self.owned = env, env.num_envs, owned

    def reset(self, seeds: dict[int, int]) -> dict[int, Outcome]:
        if len(seeds) > 1 and seeds[0] == seeds[1]:
            raise InputError(
                "A vector environment cannot share draws. Leave algo.group_size unset."
            )
        batch, infos = self.env.reset(seed=seeds[0])
        self.env.action_space.seed(seeds[0])
        self._actions = np.array(self.env.action_space.sample())
        self._allowed = self._masks(infos)
        observations = list(iterate(self.env.observation_space, batch))
        return {i: Outcome(observations[i], self._allowed[i]) for i in seeds}

    def step(self, actions: dict[int, Any], summed: str | None) -> dict[int, Outcome]:
        for index, allowed in enumerate(self._allowed):
            if index in actions:
                self._actions[index] = actions[index]
            elif allowed is not None and self._actions.ndim == 1:
                self._actions[index] = allowed.argmax()
        batch, rewards, terminated, truncated, infos = self.env.step(self._actions.copy())
        observations, outcomes = list(iterate(self.env.observation_space, batch)), {}
        self._allowed = self._masks(infos)
        for i in actions:
            final = _member(infos, i)
            outcomes[i] = Outcome(
                final.get("final_obs", observations[i]),
                self._allowed[i],
                one_number(rewards[i], "reward"),
                terminated[i],
                truncated[i],
                brief(final.get("final_info", final), summed),
            )
        ended = np.logical_or(terminated, truncated)
        if ended.any() and self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            self.env.reset(options={"reset_mask": ended})
        return outcomes

    def close(self) -> None:
        if self.owned:
            self.env.close()

    def _masks(self, infos: dict[str, Any]) -> list[np.ndarray | None]:
        given = infos.get("action_mask") if self.masks else None
        return [None if given is None else flat_mask(given[i]) for i in range(self.env.num_envs)]


def _member(infos: dict[str, Any], index: int) -> dict[str, Any]:
    """One member's info. A key `_k` says which members have `k`."""
    return {
        key: _member(values, index) if isinstance(values, dict) else values[index]
        for key, values in infos.items()
        if not key.startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][index])
    }
