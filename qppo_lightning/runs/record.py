"""`qppo rollout`: a policy's episodes as a table of steps or as a film."""

import dataclasses
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

from tensordict import TensorDict

from qppo_lightning.config.parse import check_keys, flatten
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.seeding import Stream, seed_globals
from qppo_lightning.errors import InputError
from qppo_lightning.evaluation.episodes import play_batches
from qppo_lightning.evaluation.film import Camera
from qppo_lightning.evaluation.step_table import step_table
from qppo_lightning.io.files import write_atomically, write_csv
from qppo_lightning.risk import Objective
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_identity
from qppo_lightning.runs.outputs import check_output
from qppo_lightning.runs.stored import ROLLOUT_KEYS, names_to_settings, pop_rules, stored_config
from qppo_lightning.runs.trained import Trained, open_trained
from qppo_lightning.tracking.wandb_log import WandbLog

_EPISODES_IN_A_TABLE = 10
_SUFFIXES = (".csv", ".gif")


class _Episode(NamedTuple):
    total: float
    number: int
    steps: TensorDict
    seed: int | None
    """That of a Gymnasium environment's `reset`."""


def record(
    path: str | os.PathLike[str],
    *,
    env: Any = None,
    objective: Objective | str | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Write a policy's episodes as CSV or as a film. The settings are those of `qppo rollout`.

    Returns the file, and the number, return and length of each episode in it.
    """
    env, own_objective = names_to_settings(settings, env, objective)
    rules, folder = pop_rules(settings), RunFolder.existing(path)
    check_keys("rollout", settings := flatten(settings), *ROLLOUT_KEYS)
    out = settings.pop("out", "rollout.csv")
    out = check_output(out, *_SUFFIXES, inputs=settings.values(), runs=[folder])
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"out={out} must name a .csv file for the steps, or a .gif for a film.")
    count, worst = (convert(settings.pop(k, None), int | None, k) for k in ("episodes", "worst"))
    if any(own is not None and own < 1 for own in (count, worst)):
        raise InputError("episodes and worst must be at least 1.")
    if count and worst and worst > count:
        raise InputError(f"worst={worst} picks among the episodes, and there are only {count}.")
    with open_trained("Playing", folder, settings, env, own_objective, rules) as run:
        config, tested = run.config, run.tested
        camera = Camera(tested) if out.suffix.lower() == ".gif" else None
        if worst and not count:
            count = max(config.evaluation.validation_size(tested.horizon, config), 10 * worst)
        count = count or (1 if camera else _EPISODES_IN_A_TABLE)
        episodes = _play(run, count, worst)
        header, rows = step_table(tested, {own.number: own.steps for own in episodes})
        film = camera and camera.film([(own.seed, own.steps) for own in episodes])
        try:
            write_atomically(out, film) if film else write_csv(out, header, rows)
        except OSError as error:
            raise InputError(f"out={out} cannot be written: {error.strerror}.") from None
        if worst:
            _log(folder, run, header, rows, out if film else None)
    shown = [
        {"episode": own.number, "return": own.total, "steps": len(own.steps)} for own in episodes
    ]
    return {"file": str(out), "played": count, "episodes": shown}


def _play(run: Trained, count: int, worst: int | None) -> list[_Episode]:
    """Episodes of the evaluation's stream: all in order, or the `worst`, from the lowest return."""
    seed_globals(run.config.seed)
    actor, kept, played = greedy_actor(run.policy, run.tested), list[_Episode](), 0
    for batch in play_batches(run.tested, actor, run.config, count, Stream.EVALUATION):
        totals, seeds = batch["next", "return"][:, -1], getattr(run.tested, "reset_seeds", {})
        chosen = totals.argsort(stable=True)[:worst].tolist() if worst else range(len(batch))
        for index in chosen:
            steps = batch[index][batch["mask"][index]]
            kept.append(_Episode(float(totals[index]), played + index, steps, seeds.get(index)))
        kept = sorted(kept, key=lambda own: own[:2])[:worst] if worst else kept
        played += len(batch)
    return kept


def _log(
    folder: RunFolder, run: Trained, header: list[str], rows: list[list[Any]], film: Path | None
) -> None:
    """To the W&B run of the training, whose own settings must stay as they are."""
    config = dataclasses.replace(stored_config(folder), wandb=run.config.wandb)
    log = WandbLog(config, folder.path, run_identity(config))
    log.log_worst_episodes(header, rows, film)
    if where := log.close(succeeded=True):
        print(where, file=sys.stderr)
