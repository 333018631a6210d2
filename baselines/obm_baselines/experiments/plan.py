"""Which rows a leaderboard gets, with how many episodes, and what it leaves out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from obm_baselines.experiments.costs import Costs, round_episodes
from obm_baselines.experiments.players import Player
from obm_gym import Instance, TooLargeError
from obm_gym.support import check_exact, checked_confidence, one_of, positive_number, whole_number

# Each ceiling's description, and the agent that computes it on its way, if one does.
CEILINGS: dict[str, tuple[str, str | None]] = {
    "optimum": ("the DP (1)", None),
    "lp": ("LP (5)", "cover"),
    "edge": ("(5) + (6)", "probability"),
    "right-star": ("(5) + (7)", "right-star"),
    "left-star": ("(5) + (8)", "left-star"),
    "stars": ("(5) + (7) + (8)", None),
    "subgraph": ("(5) + (9)", "subgraph"),
    "offline": ("best matching in hindsight", None),
    "dynamic": ("time-indexed LP", "dynamic"),
    "groups": ("exact DPs on groups of ads", None),
    "penalty": ("hindsight, charged for", None),
}
# The order in which rows claim the time: agents by name, ceilings with a "^".
PRIORITY = (
    "^offline greedy ranking random scarcity min-degree ^optimum optimal matching two-matching "
    "right-star ^right-star dynamic ^dynamic cover ^lp probability ^edge left-star ^left-star "
    "regularized-greedy swor poisson-ocs subgraph ^subgraph ^stars ^penalty ^groups"
)
STRONG_AGENTS = ("greedy", "scarcity", "right-star", "dynamic")
HISTORY_AGENTS = ("ranking", "min-degree")
CORE_SECONDS_A_MINUTE = 110  # on two cores


@dataclass(frozen=True)
class Settings:
    """What the user asked for. None leaves the choice to the instance's size.

    Attributes:
        agents, ceilings: Exactly these rows, or ["all"] for every one that can run.
        extra, extra_ceilings: Agents and ceilings to add to those.
        exact: Score exactly the agents that allow it.
        minutes: The time to plan for, on two cores.
    """

    agents: Sequence[str] | None = None
    extra: Sequence[str] = ()
    ceilings: Sequence[str] | None = None
    extra_ceilings: Sequence[str] = ()
    episodes: int | None = None
    seed: int = 0
    exact: bool | None = None
    minutes: float = 1.0
    confidence: float = 0.95
    mask_discard: bool = False
    budget: int | None = None  # rounds of search for (9)
    only_strong: bool = False  # play only the agents that may set the interval's lower end

    def __post_init__(self) -> None:
        for name in self.ceilings or ():
            one_of("ceiling", name, [*CEILINGS, "all", "none"])
        for label, value, least in (("episodes", self.episodes, 1), ("budget", self.budget, 0)):
            if value is not None:
                whole_number(label, value, least)
        whole_number("The seed", self.seed)
        positive_number("minutes", self.minutes)
        checked_confidence(self.confidence)

    @property
    def named_agents(self) -> list[str]:
        names = dict.fromkeys([*(self.agents or ()), *self.extra])
        return [name for name in names if name not in ("all", "none")]

    @property
    def named_ceilings(self) -> list[str]:
        return [*(self.ceilings or ()), *self.extra_ceilings]


@dataclass(frozen=True)
class Row:
    """One agent or ceiling to compute. A `required` one is an error if it is refused."""

    side: str  # "agent" or "ceiling"
    name: str
    cost: float
    required: bool
    options: dict[str, Any] = field(default_factory=dict)


@dataclass
class Plan:
    rows: list[Row] = field(default_factory=list)
    left_out: list[dict[str, str]] = field(default_factory=list)

    def skip(self, side: str, name: str, reason: str) -> None:
        self.left_out.append({"side": side, "name": name, "reason": reason})

    def has(self, side: str, name: str | None) -> bool:
        return any((row.side, row.name) == (side, name) for row in self.rows)


def make_plan(
    instance: Instance, settings: Settings, players: Sequence[Player], replaying: bool = False
) -> Plan:
    """Take rows in order of priority while their estimated time fits."""
    costs, plan = Costs(instance), Plan()
    allowance = left = CORE_SECONDS_A_MINUTE * settings.minutes
    most = round_episodes(10_000 * max(1, settings.minutes), 10**8)

    def episodes(kind: str, share: float, cap: int = most) -> int:
        return settings.episodes or round_episodes(share * allowance / costs.episode(kind), cap)

    # The baselines play the same episodes, so their means can be compared directly.
    common, exact = episodes("scarcity", 0.05), settings.exact
    if exact is None:
        exact = settings.episodes is None and costs.exact_score < 0.01 * allowance
    exact = exact and not replaying
    if exact:
        check_exact(instance)
    for player in players:
        kind = "network" if hasattr(player.agent, "graph") else "function"
        options = {"episodes": episodes(kind, 0.3, common), "exact": exact}
        options["exact"] &= bool(settings.exact) or hasattr(player.agent, "record")
        plan.rows.append(Row("agent", player.name, 0.0, True, options))

    for entry in PRIORITY.split():
        side, name = ("ceiling", entry[1:]) if entry[0] == "^" else ("agent", entry)
        chosen = settings.agents if side == "agent" else settings.ceilings
        required = name in (settings.named_agents if side == "agent" else settings.named_ceilings)
        if replaying and side == "ceiling" and name != "offline":
            if required:
                raise ValueError(f"The ceiling {name!r} bounds a mean, not a replayed log.")
            continue
        if not (required or chosen is None or "all" in chosen):
            continue
        if side == "agent" and settings.only_strong and name not in STRONG_AGENTS:
            continue
        automatic = chosen is None and not required
        if automatic and name in ("penalty", "groups") and plan.has("ceiling", "optimum"):
            plan.skip(side, name, "known")
            continue

        if side == "agent":
            exactly = exact and name not in HISTORY_AGENTS
            options = {"episodes": common, "exact": exactly}
            play = costs.exact_score if exactly else common * costs.episode(name)
            # Episodes that the user asked for are no reason to drop a row.
            cost = costs.setup(name) + (
                0 if replaying or settings.episodes or settings.exact else play
            )
        else:
            cost, options = _ceiling(name, costs, plan, episodes("offline", 0.2))
            if name == "penalty" and automatic:
                cost, options = _small_penalty(costs, 0.45 * allowance)
        if name == "subgraph" and settings.budget is not None:
            options["budget"] = settings.budget
        if math.isinf(cost) and name in ("optimum", "optimal"):
            if required:
                raise TooLargeError(costs.refusal)
            plan.skip(side, name, costs.refusal)
        elif automatic and cost > left and name not in ("offline", "greedy", "ranking"):
            plan.skip(side, name, "time")
        else:
            left -= 0 if name == "offline" and settings.episodes else cost
            plan.rows.append(Row(side, name, cost, required, options))
    return plan


def _ceiling(name: str, costs: Costs, plan: Plan, episodes: int) -> tuple[float, dict[str, Any]]:
    if agent := CEILINGS[name][1]:
        return 0.0 if plan.has("agent", agent) else costs.setup(agent), {}
    if name == "offline":
        return episodes * costs.episode("offline"), {"episodes": episodes}
    if name == "optimum":
        return costs.optimum, {}
    return {"stars": 2 * costs.lp, "groups": costs.groups(), "penalty": 100.0}[name], {}


def _small_penalty(costs: Costs, allowance: float) -> tuple[float, dict[str, Any]]:
    """The penalty bound with as many episodes as fit, unless too few to learn from."""
    count = int(min(70_000, allowance / costs.penalty_episode()))
    if count < 5000:
        return math.inf, {}
    options = {"fit_episodes": int(0.75 * count), "episodes": round_episodes(0.25 * count)}
    return costs.setup("dynamic") + count * costs.penalty_episode(), options
