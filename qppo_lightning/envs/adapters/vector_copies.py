"""The members of a Gymnasium vector environment as copies."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from qppo_lightning.envs.adapters.copies import (
    Copies,
    Outcome,
    brief,
    flat_mask,
    one_number,
    own_copy,
)
from qppo_lightning.envs.adapters.generators import generators_in
from qppo_lightning.envs.spaces import assemble, choices, leaves, mask_columns
from qppo_lightning.errors import InputError

Infos = dict[str, Any] | list[dict[str, Any]]
"""As a vector environment gives them, or one for each member, as from `DictInfoToList`."""


class VectorCopies(Copies):
    """A member whose episode has ended starts another, which is ignored.

    `ask_masks` gives all members' action masks. Without it, they are looked for in the infos.
    """

    def __init__(
        self, env: VectorEnv, masks: bool, owned: bool, ask_masks: Callable[[], Any] | None = None
    ) -> None:
        super().__init__([], masks)
        self.env, self.width, self.owned, self.ask_masks = env, env.num_envs, owned, ask_masks

    def reset(self, seeds: dict[int, int]) -> dict[int, Outcome]:
        if len(seeds) > 1 and seeds[0] == seeds[1]:
            raise InputError(
                "A vector environment cannot share draws. Leave algo.group_size unset."
            )
        batch, infos = self.env.reset(seed=seeds[0])
        self.env.action_space.seed(seeds[0])
        self._actions = list(iterate(self.env.action_space, self.env.action_space.sample()))
        self._allowed = self._masks(infos)
        self._seen = observations = list(iterate(self.env.observation_space, own_copy(batch)))
        return {i: Outcome(observations[i], self._allowed[i]) for i in seeds}

    def step(self, actions: dict[int, Any], summed: Collection[str]) -> dict[int, Outcome]:
        for index, allowed in enumerate(self._allowed):
            if index in actions:
                self._actions[index] = actions[index]
                continue
            allowed = self._observed_mask(index) if allowed is None else allowed
            if allowed is not None:
                self._actions[index] = self._first_allowed(allowed)
        space = self.env.single_action_space
        empty: Any = create_empty_array(space, self.env.num_envs)
        joined = concatenate(space, self._actions, empty)
        batch, rewards, terminated, truncated, infos = self.env.step(joined)
        observations, outcomes = list(iterate(self.env.observation_space, own_copy(batch))), {}
        self._allowed, self._seen = self._masks(infos), observations
        for i in actions:
            final = _member(infos, i)
            seen = own_copy(final["final_obs"]) if "final_obs" in final else observations[i]
            step = (one_number(rewards[i], "reward"), terminated[i], truncated[i])
            info = brief(final.get("final_info", final), summed)
            outcomes[i] = Outcome(seen, self._allowed[i], *step, info)
        ended = np.logical_or(terminated, truncated)
        if ended.any() and self.env.metadata.get("autoreset_mode") == AutoresetMode.DISABLED:
            batch, infos = self.env.reset(options={"reset_mask": ended})
            fresh, self._seen = self._masks(infos), list(iterate(self.env.observation_space, batch))
            for index in np.flatnonzero(ended).tolist():
                self._allowed[index] = fresh[index]
        return outcomes

    def generators(self, indices: Iterable[int]) -> dict[int, Any]:
        members = getattr(self.env.unwrapped, "envs", ())  # only a SyncVectorEnv shows them
        return {index: generators_in(members[index]) for index in indices if members}

    def close(self) -> None:
        if self.owned:
            self.env.close()

    def _masks(self, infos: Infos) -> list[np.ndarray | None]:
        members, space = range(self.env.num_envs), self.env.single_action_space
        if not self.masks:
            return [None for _ in members]
        if self.ask_masks:
            return [flat_mask(mask, space) for mask in self.ask_masks()]
        return [flat_mask(_member(infos, i).get("action_mask"), space) for i in members]

    def _observed_mask(self, index: int) -> np.ndarray | None:
        space = self.env.single_observation_space
        columns = mask_columns(space, self.env.single_action_space) if self.masks else []
        if not columns:
            return None
        return np.asarray(spaces.flatten(space, self._seen[index]))[columns] != 0

    def _first_allowed(self, mask: np.ndarray) -> Any:
        """An action for a member whose episode is ignored, since it is stepped all the same."""
        space, parts = self.env.single_action_space, []
        for _, leaf in leaves(space):
            if isinstance(leaf, spaces.Box):
                parts.append(np.zeros(leaf.shape).clip(leaf.low, leaf.high).astype(leaf.dtype))
                continue
            counts, starts = choices(leaf)
            cells = np.split(np.resize(mask, counts.sum()), counts.cumsum()[:-1])
            parts.append(starts + np.reshape([cell.argmax() for cell in cells], counts.shape))
            mask = mask[counts.sum() :]
        return assemble(space, iter(parts).__next__)


def _member(infos: Infos, index: int) -> dict[str, Any]:
    """One member's info. A key `_k` says which members have `k`."""
    if isinstance(infos, list):
        return infos[index]
    return {
        key: _member(values, index) if isinstance(values, dict) else values[index]
        for key, values in infos.items()
        if not key.startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][index])
    }
