"""A run's final figures: the policy beside its baselines, and the verdict."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.seeding import Stream, make_generator, seed_globals
from qppo_lightning.evaluation.episodes import actors_of, play, summarise
from qppo_lightning.evaluation.repeats import Sample, independent_episodes
from qppo_lightning.evaluation.verdict import LimitOutcomes, Outcomes, best_baseline, judge
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import MeanCVaR, Objective, cvar, make_limits, quantile
from qppo_lightning.rollouts.actors import Actor, sampling_actor

COMMON_TAILS = {"cvar_1": 0.01, "cvar_5": 0.05, "cvar_10": 0.1, "cvar_25": 0.25}
"""Measures that every run has, whatever its alpha."""


@dataclass
class Evaluation:
    results: dict[str, Any]
    """The figures, as in `results.json`."""
    returns: dict[str, Tensor]
    """The returns of `policy`, `sampled` and each baseline."""


def evaluate_policy(
    simulator: Simulator,
    policy: Policy,
    rules: dict[str, Rule],
    config: RunConfig,
    objective: Objective,
) -> Evaluation:
    """The deterministic policy, the sampled policy and the rules, on what the run maximises."""
    objective = MeanCVaR(config.alpha, 1) if config.algo.maximises_mean else objective
    seed_globals(config.seed)
    episodes = config.evaluation.final_size(simulator.horizon, config)
    device, limits = policy.scaler.mean.device, make_limits(config)
    noise = make_generator(Stream.EVALUATION, config.seed, device=device)
    first, *others = actors_of(simulator, policy, rules).items()
    actors = dict([first, ("sampled", sampling_actor(policy, noise, simulator)), *others])
    facts = simulator.describe()

    def play_fresh(actor: Actor, count: int, part: int, watch: Any) -> dict[str, Tensor]:
        return play(simulator, actor, config, count, Stream.EVALUATION, device, part, watch)

    samples = {name: Sample(partial(play_fresh, own), episodes) for name, own in actors.items()}
    windows = facts.get("holdout", {}).get("independent_windows")
    of_rules = [samples[name] for name in rules]
    independent = windows or independent_episodes(samples["policy"], of_rules)
    no_chance = independent == 1 and not windows
    counts = dict.fromkeys(actors, independent)
    if no_chance:  # the sampled policy makes its own
        counts["sampled"] = episodes
    returns, figures, limited_totals = {}, dict[str, dict[str, Any]](), {}
    for name, sample in samples.items():
        played = sample.totals
        limited_totals[name] = limits.totals(played)
        returns[name] = played.pop("return")
        totals = played.pop("undiscounted")
        own = {key: float(values.mean()) for key, values in played.items()}
        value = float(objective.value(returns[name].double()))
        figures[name] = {
            "objective_value": value,
            **summarise(returns[name], config.alpha, counts[name]),
            **own,
            "undiscounted_quantile": float(quantile(totals, config.alpha)),
            "undiscounted_mean": float(totals.double().mean()),
        }
    outcomes, beside_sampled = (
        Outcomes(returns, max(episodes / counts[name], 1)) for name in ("policy", "sampled")
    )
    limited = None
    if limits:
        limited = LimitOutcomes(limits, limited_totals, outcomes.overlap)
        limited.settle(simulator, certain=no_chance)
        for name in actors:
            figures[name].update(limited.figures(name))
    best = best_baseline(objective, {name: returns[name] for name in rules}, limited)
    shared = {"alpha": config.alpha, "episodes": episodes}
    results: dict[str, Any] = {
        **shared,
        "independent_episodes": min(independent, episodes),
        "objective": config.judged_on,
        **figures["policy"],
        "tails": {
            key: float(cvar(returns["policy"].double(), level))
            for key, level in COMMON_TAILS.items()
        },
        "comparison": {"baseline": best, **judge(objective, outcomes, best, limited)},
        "sampled": {
            **shared,
            **figures["sampled"],
            "comparison": judge(objective, beside_sampled, "sampled"),
        },
        "baselines": {
            name: {**shared, **figures[name], **rule.parameters} for name, rule in rules.items()
        },
        **facts,
    }
    if base := policy.base_rule:
        results["base_rule"] = {"name": base.name, **judge(objective, outcomes, base.name, limited)}
    return Evaluation(results, returns)
