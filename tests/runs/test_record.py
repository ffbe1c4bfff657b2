import json
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from PIL import Image, ImageSequence

import qppo_lightning as qppo
from tests.helpers import small_run, wandb_history, wandb_records


class Lamp(gymnasium.Env):
    """Earns its brightness, which it also shows, for up to three steps."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    observation_space = spaces.Dict({"=level": spaces.Discrete(200, start=10)})
    action_space = spaces.Discrete(2)

    def __init__(self, render_mode=None, seeded=True):
        self.render_mode, self.seeded = render_mode, seeded

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed if self.seeded else None)
        self.level = int(self.np_random.integers(10, 110))
        return {"=level": self.level}, {}

    def step(self, action):
        reward, self.level = self.level, self.level + 30
        return {"=level": self.level}, reward, self.level % 4 == 0, False, {}

    def render(self):
        return np.full((4, 4, 3), self.level, np.uint8)


gymnasium.register("Lamp-v0", Lamp, max_episode_steps=3)


@pytest.fixture
def run():
    keys = {"evaluation.episodes": 40, "evaluation.validation_episodes": 4, "discount": 0.5}
    return small_run("run", keys, env="gym:Lamp-v0", episodes=32)


def test_the_steps_are_those_of_the_evaluation(cli, run):
    assert cli("rollout", "run", "episodes=40", "out=all.csv").json["played"] == 40
    steps = pd.read_csv("all.csv")
    assert steps["reward"].tolist() == steps["observation_=level"].tolist()
    totals = (steps["reward"] * 0.5 ** steps["step"]).groupby(steps["episode"]).sum()
    last = steps.groupby("episode").last()
    assert totals.tolist() == last["return"].tolist()
    assert totals.mean() == pytest.approx(run.results["mean"])
    assert (last["terminated"] | last["truncated"]).all()
    assert last["step"].nunique() > 1

    worst = qppo.record("run", episodes=40, worst=3, out="worst.csv")["episodes"]
    assert [own["return"] for own in worst] == sorted(totals)[:3]
    assert pd.read_csv("worst.csv")["episode"].unique().tolist() == [
        own["episode"] for own in worst
    ]


def test_the_worst_episodes_are_filmed_and_logged(cli, run):
    found = cli(
        "rollout", "run", "episodes=40", "worst=2", "out=worst.gif", "wandb.mode=offline"
    ).json
    (logged,) = wandb_history(wandb_records("run")[-1])
    table = json.loads(next(Path("run").rglob("steps*.table.json")).read_text())
    steps = pd.DataFrame(table["data"], columns=table["columns"])
    assert steps["episode"].unique().tolist() == [own["episode"] for own in found["episodes"]]
    assert any(key.startswith("worst_episodes/film") for key in logged)
    shown = [[*own, own.iloc[-1] + 30] for _, own in steps.groupby("episode", sort=False)["reward"]]
    with Image.open("worst.gif") as film:
        levels = [frame.convert("L").getpixel((0, 0)) for frame in ImageSequence.Iterator(film)]
    assert levels == pytest.approx(np.concatenate(shown), abs=4)


def test_bad_input_leaves_an_existing_file_alone(cli, run, portfolio_run):
    Path("film.gif").write_text("mine")
    for given, cause in [
        (["run", "out=film.gif", "env.kwargs.seeded=false"], "does not repeat"),
        ([portfolio_run.path, "out=film.gif"], "renders no rgb_array"),
        (["run", "out=film.mp4"], ".csv file"),
        (["run", "out=run/metrics.csv"], "would be lost"),
        (["run", "out=film.gif/steps.csv"], "cannot be written"),
        (["run", "episodes=0"], "at least 1"),
        (["run", "episodes=2", "worst=3"], "only 2"),
    ]:
        outcome = cli("rollout", *given)
        assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert Path("film.gif").read_text() == "mine"
