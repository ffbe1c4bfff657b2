"""Which policy a run delivers. It is decided on validation episodes, which no evaluation uses."""

import copy
from typing import NamedTuple

from qppo_lightning.algorithms.validations import rank_of
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.evaluation.episodes import Validated, actors_of, overlap_of, validate
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import Comparison, compare, likely_better
from qppo_lightning.rollouts.actors import Actor, greedy_actor
from qppo_lightning.runs.race import Entrant, Race

_FINALISTS = 3
_LONG_HISTORY = 30  # independent windows
_SELECTION = 2**20  # a part of the validation stream that no process plays in training


class Finalist(NamedTuple):
    policy: Policy
    episodes: int
    """For which it had trained."""
    entrant: Entrant


class Selection:
    """Sets policies against each other on episodes that did not choose them."""

    def __init__(self, race: Race, config: RunConfig) -> None:
        self.race, self.config = race, config
        sound = [own for own in race.entrants if own.scores and not own.error] or [race.current]
        leader = max(sound, key=lambda own: own.scores[-1][-1] if own.scores else 0)
        self.last = Finalist(leader.module.policy.cpu(), leader.module.progress.episodes, leader)
        self.objective: Objective = (
            leader.module.objective if race.names else leader.module.trained_for
        )
        self.simulator: Simulator = leader.module.simulator.for_validation()
        self.size = config.evaluation.selection_size(leader.module.simulator.horizon, config)
        self._played: dict[Policy, Validated] = {}

    def choose(self) -> Finalist:
        """A correction to a rule is delivered only if it does better than none."""
        if self.config.evaluation.deliver == "last":
            return self.last
        chosen = self._best_finalist()
        if chosen.policy.base_rule is None:
            return chosen
        untouched = copy.deepcopy(chosen.policy)
        untouched.clear_output()
        if self._improves(chosen.policy, untouched):
            return chosen
        return chosen._replace(policy=untouched, episodes=0)

    def against_rules(
        self, policy: Policy, rules: dict[str, Rule]
    ) -> tuple[dict[str, float], str | None]:
        """Each rule's score, and the best of those that are likely better than the policy."""
        actors = actors_of(self.simulator, policy, rules)
        ours, played = self._play(policy), {name: self._validate(actors[name]) for name in rules}
        winners = [name for name, own in played.items() if self._wins(own, ours)]
        scores = {name: own.rank(self.objective)[1] for name, own in played.items()}
        return scores, max(
            winners, key=lambda name: played[name].rank(self.objective), default=None
        )

    def _best_finalist(self) -> Finalist:
        """The last policy, unless one that scored above it also does better on further episodes.

        The highest of many noisy scores is biased upwards. Under a limit, lower scores play too.
        """
        recent, limited = self.last.entrant.module.validations.recent, bool(self.config.all_limits)
        least = float(self.objective.value(recent[-1])) if recent and not limited else -float("inf")
        ranked = sorted(
            (
                (place, candidate, entrant)
                for entrant in self.race.entrants
                for place, candidate in enumerate(entrant.module.validations.candidates)
                if candidate["score"] > least
            ),
            key=lambda own: (own[0] == 0, rank_of(own[1])),  # each entrant's best goes first
            reverse=True,
        )
        chosen = self.last
        for _, candidate, entrant in ranked[:_FINALISTS]:
            policy = copy.deepcopy(entrant.module.policy).cpu()
            policy.load_state_dict(candidate["state"])
            found, best = self._play(policy), self._play(chosen.policy).rank(self.objective)
            if (
                self._wins(found, self._play(self.last.policy))
                and found.rank(self.objective) > best
            ):
                chosen = Finalist(policy, candidate["episodes"], entrant)
        return chosen

    def _wins(self, ours: Validated, theirs: Validated) -> bool:
        """By coming nearer to a limit, or by a lead well inside it: overstepping always brings one.

        On real dates the same noise would come again, so there the lead must be clear.
        """
        lead = self._compare(ours, theirs)
        leads = lead.verdict == "better" if self.simulator.replays_history else likely_better(lead)
        return (leads and not ours.lacks_margin) or ours.shortfall < theirs.shortfall

    def _improves(self, policy: Policy, on: Policy) -> bool:
        """Whether it is no worse on the validation episodes, and likely better on further ones.

        No more of a history can be drawn. If it is long, a lead there has to do.
        """
        simulator, config = self.simulator, self.config
        size = config.evaluation.validation_size(self.last.entrant.module.simulator.horizon, config)
        ours, theirs = (
            validate(simulator, greedy_actor(p, simulator), config, size) for p in (policy, on)
        )
        if ours.rank(self.objective) < theirs.rank(self.objective):
            return False
        ours, theirs = self._play(policy), self._play(on)
        if ours.shortfall != theirs.shortfall:
            return ours.shortfall < theirs.shortfall
        gain = self._compare(ours, theirs)
        if simulator.replays_history and self.size / self._overlap() >= _LONG_HISTORY:
            return gain.difference > 0
        return likely_better(gain)

    def _play(self, policy: Policy) -> Validated:
        if policy not in self._played:
            self._played[policy] = self._validate(greedy_actor(policy, self.simulator))
        return self._played[policy]

    def _validate(self, actor: Actor) -> Validated:
        return validate(self.simulator, actor, self.config, self.size, part=_SELECTION)

    def _compare(self, ours: Validated, theirs: Validated) -> Comparison:
        return compare(ours.returns, theirs.returns, self.objective, self._overlap())

    def _overlap(self) -> float:
        simulator = self.simulator
        return overlap_of(simulator.describe(), self.size) if simulator.replays_history else 1
