"""`algo=auto`: who enters, who stays, and what the run delivers."""

import math
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from gymnasium import spaces
from lightning.pytorch import Callback

import qppo_lightning as qppo
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.io.files import read_json
from qppo_lightning.runs.race import Entrant, Race
from qppo_lightning.runs.summary import race_sentences
from tests.helpers import small_run, wandb_history, wandb_records, without_time
from tests.limited import Stake
from tests.toys import GaussianWalk, Level, ThreeBets

pytestmark = pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
QUICK = {"algo": "auto", "algo.batch_episodes": 32, "algo.updates": 40, "policy.widths": [8]}
LEVEL = {**QUICK, "env": "tests.toys:Level", "episodes": 1_600, "checkpoint_seconds": 0}


class Broken(qppo.QPO):
    def training_step(self, batch, batch_idx):
        raise ZeroDivisionError("on purpose")


class Backwards(qppo.PGPE):
    def optimize(self, loss):
        super().optimize(-loss)


@pytest.fixture(scope="module")
def race(tmp_path_factory):
    return small_run(tmp_path_factory.mktemp("race") / "run", {**LEVEL, "wandb.mode": "offline"})


def test_the_entrants_share_the_budget_and_the_weaker_ones_leave(race):
    found = race.results["race"]
    entrants = found["entrants"]
    assert {"pgpe", "qppo_gae", "replay", "ppo"} <= set(entrants)
    assert "differentiable" in found["stayed_out"]["pathwise"]
    assert sum(own["episodes"] for own in entrants.values()) == race.results["train_episodes"]
    assert race.results["train_episodes"] == pytest.approx(1_600, abs=32)
    left = [own["episodes"] for own in entrants.values() if own["left"]]
    assert len(left) >= 2
    assert max(own["episodes"] for own in entrants.values()) > sum(left)


def test_it_is_one_run_with_a_curve_for_each_entrant(race):
    [records] = wandb_records(race.path)
    logged = {key for row in wandb_history(records) for key in row}
    names = [name for name, own in race.results["race"]["entrants"].items() if own["scores"]]
    assert {f"race/{name}" for name in names} <= logged
    assert pd.read_csv(race.path / "metrics.csv")["episodes"].is_monotonic_increasing
    assert qppo.evaluate(race.path, episodes=400)["quantile"] == race.results["quantile"]
    assert qppo.load_policy(race.path).predict([0]).shape == (1,)


@pytest.mark.parametrize("episodes", [100, 700])
def test_it_resumes_exactly_after_a_crash(race, episodes):
    class Crash(Callback):
        seen = 0

        def on_train_batch_end(self, trainer, module, output, *_):
            self.seen += len(output["returns"])
            if self.seen > episodes:
                raise SystemError

    with pytest.raises(SystemError):
        small_run("broken", LEVEL, callbacks=Crash())
    assert without_time(qppo.resume("broken").results) == without_time(race.results)
    assert Path("broken/metrics.csv").read_text() == (race.path / "metrics.csv").read_text()


def test_the_better_learner_wins_and_a_failed_one_is_named():
    entrants = [f"{__name__}:Broken", "pgpe", f"{__name__}:Backwards"]
    keys = {"algo": "auto", "algo.entrants": entrants, "evaluation.validations": 8}
    with pytest.warns(qppo.QppoWarning, match="Broken failed.*on purpose"):
        run = small_run("run", keys, env=Level, alpha=0.1, episodes=4_000)
    found = run.results["race"]
    assert found["delivered"] == "pgpe"
    assert "ZeroDivisionError" in found["entrants"][entrants[0]]["error"]
    assert found["entrants"][entrants[2]]["left"]
    assert qppo.load_policy(run.path).predict([0])[0] == pytest.approx(4 - 1.28, abs=0.7)


class OnCurve:
    """A module whose score is a known function of its steps. It converges at `last` steps."""

    def __init__(self, curve, last=math.inf):
        self.curve, self.last, self.progress, self.warmed_up = curve, last, Progress(), True
        self.objective = SimpleNamespace(value=torch.mean)
        self.validations = SimpleNamespace(candidates=[{"shortfall": 0}], recent=[])

    def spent(self, progress):
        return progress.env_steps

    @property
    def patience_spent(self):
        return self.progress.env_steps / self.last


def steps_in_a_race(caps=None, **modules):
    entrants = [Entrant(name, own, (caps or {}).get(name, 1_000)) for name, own in modules.items()]
    race = Race(entrants, 1_000, {})
    for entrant in race.legs():
        module = entrant.module
        while not race.leg_is_over:
            assert not race.is_over
            module.progress = Progress(env_steps=entrant.spent + 1)
            module.validations.recent = [torch.tensor([float(module.curve(entrant.spent))])]
            race.note_validation()
    return {own.name: own.spent for own in entrants}


def test_a_steady_leader_takes_all_that_the_rounds_leave():
    rivals = {name: OnCurve(lambda _, level=level: level) for level, name in enumerate("abcd")}
    steps = steps_in_a_race(best=OnCurve(lambda steps: 9 + math.log(steps)), **rivals)
    assert steps == {"a": 32, "b": 32, "c": 32 + 54, "d": 32 + 54 + 80, "best": 684}


def test_a_climber_comes_back_when_the_leaders_stall():
    """A hopper that stands still soon earns 1,000. One that learns to hop passes it late."""
    still = {name: OnCurve(lambda steps: min(15 * steps, 1_000)) for name in "ab"}
    poor = {name: OnCurve(lambda _: 0) for name in "cd"}
    assert steps_in_a_race(hops=OnCurve(lambda steps: 6 * steps), **still, **poor)["hops"] > 550


@pytest.mark.parametrize(("late", "goes_on"), [(9, True), (0, False)])
def test_behind_one_that_converged_the_barely_tried_get_one_more_chance(late, goes_on):
    slow = OnCurve(lambda steps: late * (steps > 100))
    steps = steps_in_a_race(slow=slow, quick=OnCurve(lambda _: 5, last=200))
    assert steps == {"quick": 200, "slow": 800 if goes_on else 160}


def test_the_others_take_the_budget_of_one_that_is_capped():
    steps = steps_in_a_race({"quick": 200}, slow=OnCurve(lambda _: 1), quick=OnCurve(lambda _: 5))
    assert steps == {"quick": 200, "slow": 800}


def test_a_race_in_which_all_fail_fails():
    with pytest.raises(ZeroDivisionError):
        small_run("run", {"algo": "auto", "algo.entrants": [f"{__name__}:Broken"]}, env=Level)


def test_a_rule_that_wins_is_named_first(cli):
    keys = ["algo.entrants=[qpo]", "episodes=32", "evaluation.episodes=400", "out=run"]
    printed = cli("train", "env=tests.toys:Level", f"baselines=[{__name__}:cautious]", *keys)
    assert read_json(Path("run/results.json"))["race"]["winner"] == "cautious"
    assert printed.out.startswith("The baseline cautious won the race")


def cautious(_):
    return [4 - 1.28]


def test_only_those_that_keep_limits_run_under_one():
    run = small_run("run", {"algo": "auto", "limit.floor": -3}, env=Stake, objective="mean")
    assert set(run.results["race"]["entrants"]) == {"pathwise", "qppo_gae"}


def test_those_that_cannot_serve_the_actions_or_the_body_stay_out():
    class TwoChoices(GaussianWalk):
        action_space = spaces.MultiDiscrete([2, 2])

    short = {"algo": "auto", "episodes": 64, "algo.epochs": 1}
    assert "replay" in small_run("a", short, env=TwoChoices).results["race"]["stayed_out"]
    found = small_run("b", {**short, "policy.body": "lstm"}, env=ThreeBets).results["race"]
    assert {"pgpe", "replay"} <= set(found["stayed_out"])


@pytest.mark.parametrize("algo", ["pgpe", "replay"])
def test_no_forbidden_action_is_taken(algo):
    class Masked(ThreeBets):
        def action_masks(self):
            return torch.tensor([False, True, True]).expand(len(self.noise), 3)

        def step(self, action):
            assert (action > 0).all()
            return super().step(action)

    keys = {"algo.updates": 20} if algo == "replay" else {}
    run = small_run("run", keys, algo=algo, env=Masked, objective="mean", episodes=256)
    assert run.results["mean"] < 4


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("algo.clipp=0.1", "algo.clip"),
        ("algo.entrants=[pgpee]", "pgpe"),
        ("algo.entrants=[auto]", "the race itself"),
        ("algo.entrants=[pathwise]", "No entrant can serve"),
    ],
)
def test_a_mistake_is_refused_before_training(cli, word, message):
    outcome = cli("train", "env=tests.toys:Level", word, "out=run")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_win_on_one_history_is_no_advice():
    race = {"winner": "rule", "delivered": "pgpe", "entrants": {"pgpe": {"steps": 5}}}
    many, one = ({"race": race, "train_steps": 5, "independent_episodes": n} for n in (200, 1))
    assert "prefer" in race_sentences(many)[0]
    assert "won the race on one episode." in race_sentences(one)[0]
