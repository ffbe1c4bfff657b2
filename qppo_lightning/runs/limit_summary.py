"""A run's limits as people read them. Imports no torch."""

import itertools
import math
from typing import Any

from qppo_lightning.io.text import number, span

Report = dict[str, Any]
"""One limit in the results."""


def limits_of(figures: dict[str, Any]) -> list[Report]:
    return figures.get("limits", [])


def limit_name(limit: dict[str, Any]) -> str:
    """What a limit bounds, such as `CVaR at 0.05 of final wealth`."""
    upper = "upper " * ("ceiling" in limit)
    titles = {
        "quantile": f"{upper}{limit['alpha']:g}-quantile",
        "cvar": f"{upper}CVaR at {limit['alpha']:g}",
    }
    return f"{titles.get(limit['measure'], 'mean')} of {limit['of'].replace('_', ' ')}"


def limit_sentences(results: dict[str, Any]) -> list[str]:
    """Whether each limit is met, and else the nearest value that was reached."""
    limits = limits_of(results)
    if len(limits) == 1:
        return [_sentence("Limit", limits[0], " It may be that no policy can meet it.")]
    sentences = [_sentence(f"Limit {index}", own, "") for index, own in enumerate(limits, 1)]
    if pair := next((p for p in itertools.permutations(limits, 2) if _contradict(*p)), None):
        first, second = sorted(limits.index(own) + 1 for own in pair)
        sentences.append(f"The limits cannot all hold: {first} and {second} contradict each other.")
    elif any(map(_clearly_missed, limits)):
        sentences.append(
            "No policy was found that meets all the limits. It may be that they cannot all hold: "
            "loosen one, or train with each alone to see which can."
        )
    return sentences


def _sentence(label: str, limit: Report, if_clearly_missed: str) -> str:
    if limit.get("unverified"):
        return (
            f"{label}: UNVERIFIED. The key {limit['of']} never appeared in the environment's info. "
            "Either that event is very rare, or limit.of is mistyped."
        )
    side = "floor" if "floor" in limit else "ceiling"
    found = f"{number(limit['value'])} (95% interval {span(limit['interval'])})"
    against = f"against a {side} of {limit[side]:g}"
    if limit["met"]:
        return f"{label}: met. The {limit_name(limit)} is {found}, {against}."
    remark = if_clearly_missed if _clearly_missed(limit) else " The miss is within the noise."
    return (
        f"{label}: NOT MET. The nearest {limit_name(limit)} reached is {found}, {against}.{remark}"
    )


def _contradict(low: Report, high: Report) -> bool:
    """Whether a floor lies above a ceiling on the same total. No policy can keep both."""
    same = all(low[key] == high[key] for key in ("of", "measure"))
    ordered = low["measure"] != "quantile" or low["alpha"] + high["alpha"] <= 1
    return same and ordered and low.get("floor", -math.inf) > high.get("ceiling", math.inf)


def _clearly_missed(limit: Report) -> bool:
    return limit["clearly_missed"]


def clear_misses(figures: dict[str, Any]) -> list[str]:
    """Each limit that an actor missed by more than the noise, with its value and its bound."""
    return [
        f"the {limit_name(limit)} is {number(limit['value'])}, against a bound of "
        f"{limit.get('floor', limit.get('ceiling')):g}"
        for limit in filter(_clearly_missed, limits_of(figures))
    ]


def by_limits(verdict: str, ours: list[Report], theirs: list[Report]) -> str:
    """Why the limits decided a verdict."""
    we_miss, they_miss = (any(map(_clearly_missed, own)) for own in (ours, theirs))
    every, one = ("the limit",) * 2 if len(ours) == 1 else ("all the limits", "a limit")
    if verdict == "level" and we_miss and they_miss:
        return "Each misses a limit to which the other comes nearer"
    if verdict == "level":
        who = "The policy" if we_miss else "The baseline"
        return f"{who} leads on the objective, but it alone clearly misses {one}"
    if we_miss and they_miss:
        nearer = "the policy" if verdict == "better" else "the baseline"
        return f"Neither meets {every}, and {nearer} comes nearer"
    strictly = all(limit["met"] for limit in (theirs if we_miss else ours))
    keeps = f"meets {every}" + " within the noise" * (not strictly)
    if we_miss:
        return f"It {keeps}, and the policy does not"
    return f"The policy {keeps}, and no baseline does"


def limit_cell(figures: dict[str, Any]) -> str:
    """An actor's limited measures, for a table."""
    cells = []
    for limit in limits_of(figures):
        miss = " (missed)" if _clearly_missed(limit) else " (missed within the noise)"
        cell = number(limit["value"]) + miss * (not limit["met"])
        cells.append("unverified" if limit.get("unverified") else cell)
    return "; ".join(cells)
