"""A finished run, opened to play its policy again."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import Trust
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.seeding import isolate_rng, seed_globals
from qppo_lightning.envs.spaces import shape_of
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.evaluation.baselines import IN_PYTHON, UserRules, fit_baselines, user_rules
from qppo_lightning.evaluation.vetting import vet
from qppo_lightning.io.files import read_json
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk.objectives import Objective, make_objective
from qppo_lightning.runs.base_rule import beside, with_code
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.limit_summary import limits_of
from qppo_lightning.runs.memory import check_memory
from qppo_lightning.runs.policies import own_base_rule, pop_policy
from qppo_lightning.runs.process import quiet_libraries, torch_threads
from qppo_lightning.runs.stored import check_same_code, require_trust, stored_config
from qppo_lightning.runs.stored_table import stored_simulator


class Trained(NamedTuple):
    policy: Policy
    config: RunConfig
    """The run's settings, under the command's keys."""
    seed: int
    """That of the training."""
    original: Simulator
    tested: Simulator
    """Where fresh episodes are played: on held-out dates, or under changed `env.*` keys."""

    def baselines(self, objective: Objective, given: UserRules) -> dict[str, Rule]:
        """The rules, fitted on the environment of the training."""
        seed_globals(self.seed)
        own = user_rules(self.original, self.config, given)
        fitting = dataclasses.replace(self.config, seed=self.seed)
        with long_step("Tuning the baselines", self.config.shows_progress) as report:
            rules = fit_baselines(self.original, fitting, objective, own, report)
        return beside(rules, self.policy.base_rule, self.original)


@contextlib.contextmanager
def open_trained(
    title: str,
    folder: RunFolder,
    settings: dict[str, Any],
    env: Any,
    objective: Objective | None,
    rules: UserRules,
    judged: bool = False,
) -> Iterator[Trained]:
    """`env`, `objective` and `rules` are what the run was given in Python.

    `title` names the work in its progress lines. A run that is `judged` needs its baselines.
    """
    with quiet_libraries(), contextlib.ExitStack() as stack:
        stack.enter_context(isolate_rng())
        trust, trained = Trust(settings := dict(settings)), stored_config(folder)
        settings.pop("ignore_limits", None)  # looking at a policy needs no leave
        policy = pop_policy(folder, settings, trust)
        check_same_code(trained, settings)
        config = stored_config(folder, settings, training=False)
        require_trust(folder, config, trust, "env", "objective", *["baselines"] * judged)
        require_trust(folder, trained, trust, "env")
        stack.enter_context(torch_threads(config.threads))
        stack.enter_context(long_step(title, config.shows_progress))
        same = config.env == trained.env
        if not same:  # a stress test warns of the rows that it does test
            warnings.filterwarnings("ignore", "The held-out", QppoWarning)
        original = stored_simulator(folder, trained, env)
        changed = original if same else make_simulator(config.env_name, config.env, env)
        for simulator in {original, changed}:
            stack.callback(simulator.close)
        tested = original.for_evaluation() if same else changed.for_stress_test(original)
        _check_fit(policy, tested)
        check_memory(config, changed)
        vet(tested, policy.head)
        if folder.results.exists():  # a good policy may never meet an event that training met
            limits = limits_of(read_json(folder.results))
            tested.note_seen(own["of"] for own in limits if not own.get("unverified"))
        if base := policy.base_rule:
            seed_globals(trained.seed)
            own = own_base_rule(folder, trained, base, original, rules, trust)
            policy.base_rule = with_code(
                base,
                original,
                own,
                lambda: fit_baselines(original, trained, objective_of(trained, objective), own),
            )
        yield Trained(policy, config, trained.seed, original, tested)


def objective_of(config: RunConfig, given: Objective | None) -> Objective:
    if given is None and config.objective.startswith(IN_PYTHON):
        raise InputError(
            f"This run's objective, {config.objective}, was made in Python, and a run folder "
            "holds no code. Pass it again in Python, as in qppo.resume(RUN, objective=...)."
        )
    return given or make_objective(config.objective, config.alpha, config.mean_weight)


def _check_fit(policy: Policy, simulator: Simulator) -> None:
    for name in ("observation_space", "action_space"):
        trained, now = (shape_of(getattr(owner, name)) for owner in (policy, simulator))
        if trained != now:
            raise InputError(
                f"These env.* keys change the {name.replace('_', ' ')} from shape {trained} to "
                f"{now}, which the policy cannot serve. Train a new policy for them."
            )
