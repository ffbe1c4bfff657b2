"""Episodes of a Gymnasium environment as an animated GIF."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from PIL import Image
from tensordict import TensorDict

from qppo_lightning.envs.adapters.from_gymnasium import GymnasiumSimulator
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.spaces import member_of, to_space
from qppo_lightning.errors import InputError

_MODE, _FASTEST, _PAUSE_MS = "rgb_array", 25, 1_000
_NO_FILM = "This environment renders no rgb_array, so there is no film. Give out= a .csv file."


class Camera:
    """Plays an episode's seed and actions again, in a copy of the environment that renders."""

    def __init__(self, simulator: Simulator) -> None:
        if not (isinstance(simulator, GymnasiumSimulator) and simulator.copies.makers):
            raise InputError(_NO_FILM)
        self.make: Any = simulator.copies.makers[0]
        with self._rendering() as env:  # so that a refusal comes before any episode is played
            env.reset(seed=0)
            _frame(env)

    def film(self, episodes: Sequence[tuple[int | None, TensorDict]]) -> bytes:
        """The episodes one after the other, at their own speed, with a pause after each."""
        frames, durations = [], []
        with self._rendering() as env:
            rate = env.metadata.get("render_fps") or 10
            stride = math.ceil(rate / _FASTEST)
            for seed, steps in episodes:
                own = list(_replay(env, seed, steps, stride))
                frames += own
                durations += [round(1_000 * stride / rate)] * (len(own) - 1) + [_PAUSE_MS]
        file = io.BytesIO()
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
        )
        return file.getvalue()

    @contextlib.contextmanager
    def _rendering(self) -> Iterator[Any]:
        env = self.make()
        if env.render_mode != _MODE and _MODE in env.metadata.get("render_modes", ()):
            env.close()
            try:
                env = self.make(render_mode=_MODE)
            except (TypeError, InputError):  # a function or a class without that argument
                env = self.make()
                env.unwrapped.render_mode = _MODE
        with contextlib.closing(env):
            if env.render_mode != _MODE:
                raise InputError(_NO_FILM)
            yield env


def _replay(env: Any, seed: int | None, steps: TensorDict, stride: int) -> Iterator[Image.Image]:
    actions, rewards = to_space(steps["action"], env.action_space), steps["next", "reward"].tolist()
    env.reset(seed=seed)
    yield _frame(env)
    for index, recorded in enumerate(rewards):
        _, reward, terminated, truncated, _ = env.step(member_of(actions, index))
        ended, last = terminated or truncated, index + 1 == len(rewards)
        if not np.isclose(reward, recorded, rtol=1e-4, atol=1e-6).all() or (ended and not last):
            raise InputError(
                "The environment does not repeat an episode from its seed, so a film would show "
                "another one. Draw all noise from its np_random, or give out= a .csv file."
            )
        if last or (index + 1) % stride == 0:
            yield _frame(env)


def _frame(env: Any) -> Image.Image:
    try:
        pixels = env.render()
    except gymnasium.error.DependencyNotInstalled as error:
        raise InputError(f"The environment cannot render: {error}") from None
    if not (isinstance(pixels, np.ndarray) and pixels.ndim in (2, 3)):
        raise InputError(_NO_FILM)
    picture = Image.fromarray(pixels.astype(np.uint8)).convert("RGB")
    return picture.quantize(method=Image.Quantize.FASTOCTREE)
