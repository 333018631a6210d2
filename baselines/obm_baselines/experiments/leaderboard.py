"""Agents scored against the ceilings, on one instance or several: the rows, and then the board."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from obm_baselines.agents import BASELINES, make_agent
from obm_baselines.experiments import players as users
from obm_baselines.experiments.plan import TOLD, Plan, Row, Settings
from obm_baselines.experiments.reports import describe, finite
from obm_baselines.experiments.sweep import Cell, Outcome, Runner
from obm_gym import Ceiling, Instance, TooLargeError, UnsupportedError, certified_gap, evaluate
from obm_gym.ceilings.families import over_members, true_instances
from obm_gym.ceilings.polyhedral.solver import SolverError
from obm_gym.ceilings.table import CEILINGS
from obm_gym.core import Episodes, Family, arrivals_for, as_family
from obm_gym.core.arrivals import Independent, Orders, Shifted
from obm_gym.evaluation.ratios import ratios_of, share
from obm_gym.intervals import KINDS, Estimate, sampled, shown_error
from obm_gym.policies.snapshot import is_ours, snapshot
from obm_gym.progress import map_members

Board = dict[str, Any]  # one instance's results, as they are stored in JSON
_ARRAYS = ("rewards", "members", "by_member", "records")


def leaderboards(
    instances: Sequence[Instance | Family | tuple[Any, Any]],
    settings: Settings,
    runner: Runner,
    *,
    players: Sequence[users.Player] = (),
    warn: Callable[[str], None] | None = None,
) -> list[Board]:
    """Score each instance under its forecast, or each pair of an instance and its own arrivals.

    `players` are for a single instance. `warn` hears first of each plan that exceeds its allowance.
    """
    references = [name for name in settings.named_agents if name not in BASELINES]
    plans, cells = [], {}
    for each in instances:
        instance, process = each if isinstance(each, tuple) else (each, None)
        loaded = [users.load_player(reference, instance, settings.seed) for reference in references]
        plans.append(plan := Plan(instance, settings, [*players, *loaded], process))
        if warn and (warning := plan.overrun()):
            warn(warning)
        for row in plan.rows:
            if row.side != "ceiling" or row.name not in plan.shared:
                cells[plan, row.side, row.name] = make_cell(plan, row)
    outcomes = dict(zip(cells, runner.run(list(cells.values()), "rows"), strict=True))

    boards = []
    for plan in plans:
        found = []
        for row in plan.rows:
            outcome = outcomes.get((plan, row.side, row.name))
            if outcome is None:  # a ceiling that its agent computed, unless that was refused
                values = outcomes[plan, "agent", plan.shared[row.name]].values
                outcome = Outcome(values.get("bound", values))
            if "refused" in outcome.values:
                plan.skip(row.side, row.name, outcome.values["refused"])
            else:
                found.append((row, outcome))
        boards.append(_board(plan, found))
    return boards


def _board(plan: Plan, found: list[tuple[Row, Outcome]]) -> Board:
    scores = {row.name: as_estimate(outcome) for row, outcome in found if row.side == "agent"}
    bounds = {row.name: as_estimate(outcome) for row, outcome in found if row.side == "ceiling"}
    tightest = min(bounds, key=lambda name: _rank(bounds[name]), default=None)
    agents: list[dict[str, Any]] = []
    ceilings, told = [], []
    for row, outcome in found:
        values = {k: v for k, v in outcome.values.items() if k not in ("bound", "files", "stake")}
        if "by_member" in outcome.arrays:
            values["by_member"] = list(map(finite, outcome.arrays["by_member"]))
        values["options"] = row.options
        if row.side == "ceiling":
            ceilings.append({"name": row.name, **values})
            continue
        values = {"name": row.name, "mean": values.pop("value"), **values}
        values |= _shares(score := as_estimate(outcome), bounds, tightest, bool(plan.records))
        if row.side == "agent":
            agents.append(values | {"knows": None if row.player else BASELINES[row.name].knows})
        else:
            kept = share(scores.get(row.name, Estimate()), score, paired=True)
            told.append(values | {"kept": finite(kept[0]), "kept_stderr": finite(kept[1])})
    gap, baselines = None, [row["name"] for row in agents if row["knows"]]
    if not plan.replayed:
        if plan.records:  # the one episode of a fixed order is no sample, unless chance plays it
            certain = [name for name in baselines if not BASELINES[name].randomized]
            scores |= {name: replace(scores[name], kind="exact") for name in certain}
            bounds |= {k: replace(bounds[k], kind="proven") for k in bounds.keys() & {"offline"}}
        interval = certified_gap(scores, bounds, plan.settings.confidence)
        gap = asdict(interval) | {"high": finite(interval.high), "relative": interval.relative}
    unit = max(member.max_weight for member in plan.family)
    agents.sort(key=lambda row: (-round(row["mean"] / unit, 9), row["name"] != "optimal"))
    twins = [name for name in baselines if all(map(BASELINES[name].is_greedy, plan.family))]
    caveats = (figure.caveat for figure in (*bounds.values(), *scores.values()))
    return {
        "instance": describe(plan.problem),
        "summary": plan.problem.describe(),
        "arrivals": plan.source.name,
        "forecast_error": _forecast_error(plan) if plan.source.name else None,
        "replayed": plan.replayed,
        "agents": [*agents, _best_told(told, plan)] if told else agents,
        "ceilings": sorted(ceilings, key=lambda ceiling: ceiling["value"]),
        "tightest": tightest,
        "gap": gap,
        "left_out": plan.left_out,
        "same_as_greedy": twins if "greedy" in baselines else [],
        "caveat": next(filter(None, caveats), None),
    }


def _best_told(rows: list[dict[str, Any]], plan: Plan) -> dict[str, Any]:
    """The best of the baselines that were told the truth, and what exactly that was."""
    told = "how often each type comes in the episode, but not the order"
    if isinstance(plan.source, Independent | Shifted):
        told = "the probabilities that each episode is drawn from, and its length"
    best, names = max(rows, key=lambda row: row["mean"]), ", ".join(row["name"] for row in rows)
    about = {"baseline": best["name"], "candidates": names, "told": told}
    return best | about | {"name": TOLD, "knows": "the truth"}


def _forecast_error(plan: Plan) -> float:
    """The mean of sum |arrivals - expected| / 2T, over the types and the horizon's two halves.

    That is a total variation. The halves make it see the order of arrivals, and not only their mix.
    """
    n, errors = plan.family.n_impressions, []
    count = int(np.clip(2e6 / (n + plan.source.lengths.max()), 1, min(plan.records or 200, 200)))
    episodes = Episodes.of(plan.family, count, plan.settings.seed, plan.source)
    for types, k in zip(episodes.draw().types, episodes.members, strict=True):
        law, n, horizon = plan.family[k].law, plan.family[k].n_impressions, plan.family[k].horizon
        halves = np.split(types, [horizon // 2])
        later = law.expected(horizon // 2)
        counts = np.array([np.bincount(half, minlength=n)[:n] for half in halves])
        errors.append(abs(counts - [law.expected() - later, later]).sum() / (2 * horizon))
    return float(np.mean(errors))


def _shares(
    score: Estimate, bounds: dict[str, Estimate], tightest: str | None, repeated: bool
) -> dict[str, float | None]:
    """An agent's ratios to the tightest ceiling and to the offline optimum, with their errors."""
    if repeated and score.episodes and (log := bounds.get("offline")):
        # Each pass through the log is paired with the log's own offline optimum.
        bounds = bounds | {"offline": replace(log, rewards=np.resize(log.rewards, score.episodes))}
    result = {}
    for key, base in (("share", tightest), ("offline_share", "offline")):
        pair = share(score, bounds[base], base == "offline") if base in bounds else (np.nan, np.nan)
        result[key], result[f"{key}_stderr"] = pair
    ratios = asdict(ratios_of(score, bounds["offline"])) if "offline" in bounds else {}
    for key in ("mean_of_ratios", "mean_of_ratios_stderr", "worst_ratio"):
        result[key] = ratios.get(key, np.nan)
    return {key: finite(value) for key, value in result.items()}


def _rank(bound: Estimate) -> tuple[bool, float]:
    """The optimum, if known. A sampled ceiling must beat the others by two standard errors."""
    error = shown_error(bound.episodes_error, bound.episodes, bound.stake)
    return bound.kind != "exact", bound.value + 2 * np.nan_to_num(error, nan=np.inf)


def make_cell(plan: Plan, row: Row) -> Cell:
    """The work of one row, with all that its result depends on."""
    problem, settings = plan.problem, plan.settings
    options = {**row.options, "seed": settings.seed}
    identity = {"instance": problem.fingerprint, "side": row.side, "name": row.name, **options}
    if plan.source.name:
        identity["arrivals"], options["arrivals"] = snapshot(plan.arrivals), plan.arrivals
    registry = CEILINGS if row.side == "ceiling" else BASELINES
    work: dict[str, Any] = {"agent": _baseline, TOLD: _told_the_truth, "ceiling": _ceiling}
    run = partial(work[row.side], row.name, problem, **options)
    if player := row.player:
        playing: dict[str, Any] = {"mask_discard": settings.mask_discard, "sure": settings.exact}
        identity |= {"code": player.digest, **playing}
        run = partial(_score, player.agent, problem, **playing, **options)
    elif row.name in registry.added:
        make = registry[row.name].make
        identity["code"] = users.users_digest(make, getattr(make, "func", make).__module__)
    # The user's code stays in this process: a worker may lack it, or have another version of it.
    if local := "code" in identity:
        run = partial(_users_code, run, row, settings.seed)
    return Cell(run if row.required else partial(_unless_refused, run), identity, row.cost, local)


def _unless_refused(run: Callable[[], Outcome]) -> Outcome:
    try:
        return run()
    except (TooLargeError, UnsupportedError, SolverError, users.UsersCodeError) as error:
        return Outcome({"refused": str(error)})


def _users_code(run: Callable[[], Outcome], row: Row, seed: int) -> Outcome:
    users.seed_generators(seed)
    with users.files_read() as files, users.blame(row.name, row.side):
        outcome = run()
    return Outcome(outcome.values | {"files": files}, outcome.arrays)


def _baseline(name: str, problem: Any, budget: int | None = None, **scoring: Any) -> Outcome:
    options = {} if budget is None else {"budget": budget}
    agent = make_agent(name, problem, scoring["seed"], **options)
    try:
        outcome = _score(agent, problem, sure=name in BASELINES.built_in, **scoring)
    except ValueError as error:
        if not hasattr(error, "reason"):
            raise
        # On a large instance `learned` has a memory, so even a fixed order has no exact score.
        outcome = _score(agent, problem, sure=True, **scoring | {"exact": False})
    if BASELINES[name].ceiling and hasattr(agent, "bound"):
        outcome.values["bound"] = _ceiling_outcome(agent.bound).values
    return outcome


def _told_the_truth(name: str, problem: Any, arrivals: Any, **scoring: Any) -> Outcome:
    """A baseline on the same episodes, but made for `Arrivals.truth` in place of the forecast."""
    played = Episodes.of(problem, scoring["episodes"], seed := scoring["seed"], arrivals)
    source = played.source
    if isinstance(source, Independent):
        return _baseline(name, true_instances(source, name), **scoring)
    if isinstance(source, Orders):  # every episode has the same counts, so one agent plays all
        truths = [source.truth(k, None, source.own(k)) for k in range(len(source.family))]
        truth = truths[0] if source.family.single else Family(truths)
        return _baseline(name, truth, arrivals=arrivals, **scoring)

    def reward(episode: Episodes) -> float:
        (types,) = episode.arrivals(range(1))
        truth = source.truth(episode.members[0], episode.keys()[0], types)
        return evaluate(make_agent(name, truth, seed), truth, seed=seed, arrivals=types).mean

    rewards = np.array(map_members(reward, [played[k : k + 1] for k in range(played.count)]))
    return _outcome(Estimate(**sampled(rewards, played)), invalid_actions=0)


def _score(agent: Any, problem: Any, exact: bool, sure: bool | None, **scoring: Any) -> Outcome:
    """Unless it is `sure` to allow an exact score, an agent that does not gets a sampled one."""
    play = partial(evaluate, agent, problem, **scoring)
    sure = sure or (is_ours(agent) and hasattr(agent, "record"))  # a model that `train` made
    # The episodes come first, since the questions of an exact score may upset a memory.
    score, note = play(exact=exact and sure), {}
    if exact and not sure:
        try:
            score = play(exact=True)
        except Exception as error:  # of the user's code too, which expects whole episodes
            note = {"note": getattr(error, "reason", "it could not be asked about every state")}
    return _outcome(score, invalid_actions=score.invalid_actions, **note)


def _ceiling(name: str, problem: Any, seed: int, **options: Any) -> Outcome:
    method = CEILINGS[name]
    if "seed" in method.options:
        options["seed"] = seed
    make = method.make
    if name in CEILINGS.added:  # a user's takes one instance, and may return anything
        if "arrivals" in options.keys() - method.options:
            source = arrivals_for(as_family(problem), options.pop("arrivals"))
            problem = true_instances(source, name)
            method.check(problem)
        make = partial(_checked_ceiling, make)
        make = partial(over_members, make) if isinstance(problem, Family) else make
    return _ceiling_outcome(make(problem, **options))


def _checked_ceiling(make: Callable[..., Any], instance: Instance, **options: Any) -> Ceiling:
    bound = make(instance, **options)
    if not (isinstance(bound, Ceiling) and np.isfinite(bound.value) and bound.kind in KINDS):
        raise TypeError(f'It returned {bound!r}. Return Ceiling(value=..., kind="proven").')
    return bound


def _ceiling_outcome(bound: Ceiling) -> Outcome:
    return _outcome(bound, converged=getattr(bound, "converged", None))


def _outcome(figure: Estimate, **more: Any) -> Outcome:
    """The figure as a cell stores it. `as_estimate` is the inverse."""
    values = {"value": float(figure.value), "kind": figure.kind, "stderr": finite(figure.stderr)}
    values |= {"error": finite(figure.error), "episodes": figure.episodes, "stake": figure.stake}
    arrays = {key: array for key in _ARRAYS if (array := getattr(figure, key)) is not None}
    return Outcome(values | more, arrays)


def as_estimate(outcome: Outcome) -> Estimate:
    fields: dict[str, Any] = outcome.values | outcome.arrays
    stderr = np.nan if fields["stderr"] is None else fields["stderr"]
    kept = {key: fields[key] for key in ("value", "kind", "stake", *outcome.arrays)}
    return Estimate(stderr=stderr, **kept)
