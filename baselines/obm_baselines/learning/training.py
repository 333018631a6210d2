"""`train`: the budget, the learning curve, checkpoints and resuming."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numba.core.compiler_lock import global_compiler_lock

from obm_baselines import legacy
from obm_baselines.agents.learned.agent import FORMAT_VERSION, shipped_weights
from obm_baselines.learning import agents
from obm_baselines.learning.adapter import PPOLearner, mlp_architecture
from obm_baselines.learning.agents import LearnedAgent, MLPAgent, Record, TrainedMarketAgent
from obm_baselines.learning.market_network import MarketNetwork, corrected_demand
from obm_baselines.learning.market_td import MarketLearner
from obm_gym import Instance, evaluate, offline_bound, report_progress
from obm_gym.core import FITTING_SEEDS, Arrivals, Episodes, Family, as_family
from obm_gym.core.processes import arrivals_for, as_json
from obm_gym.errors import one_of, positive_number, whole_number
from obm_gym.evaluation.exact import exact_decisions
from obm_gym.intervals import Estimate, sampled
from obm_gym.readers.loading import FamilyLike, load_family
from obm_gym.storage import PathLike, check_output

DEFAULT_SECONDS = 120
CURVE_POINTS = [0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75]  # shares of the budget, besides the ends
CURVE_SEED = FITTING_SEEDS - 1
TUNING_FACTOR = 0.2  # on the learning rate, where a run began with a trained network
STRENGTHS = 2.0 ** np.arange(-3, 10.5, 0.5)  # those that `_fitted_strength` tries

# `improve` plays and learns for a round. `module` and `optimizer` are the state to resume from.
Learner = MarketLearner | PPOLearner


def train(
    instance: FamilyLike,
    policy: str | None = None,
    seconds: float | None = None,
    seed: int = 0,
    *,
    timesteps: int | None = None,
    algorithm: str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30,
    resume: PathLike | None = None,
    start: str | None = None,
    arrivals: Any = None,
    callback: Callable[[float, Record], None] | None = None,
) -> LearnedAgent:
    """Train an agent, on episodes apart from those of any seed below 2^127.

    Once the run has begun, Ctrl-C ends it and still returns the agent, with
    `agent.record.interrupted` set.

    Args:
        instance: An instance, a spec, a path, or a family. With "td", a list may mix shapes.
        policy: "graph" (the default), which plays any instance, or "mlp".
        seconds: The budget, 120 by default.
        seed: Of the run.
        timesteps: The budget in steps, in place of `seconds`, for a repeatable run. The last
            round may go past it, and 0 gives the untrained network.
        algorithm: "td" (the graph policy's default), or "ppo" for MaskablePPO.
        checkpoint: A file to save to, at intervals and at the end.
        checkpoint_seconds: That interval.
        resume: A saved agent to go on from, with its optimiser's state, for a further budget.
        start: "learned" to begin with the network that ships with the package.
        arrivals: What really comes, as for `evaluate`. The agent is still told only the forecast,
            and learns to adapt to what it has seen. With `resume`, the default is the model's own.
        callback: Called after each round with the share of the budget used, and the record.

    Returns:
        An `obm_gym.Agent` for the first instance, on which its curve is measured. `evaluate`
        plays it on the whole family too, and `agent.for_instance(other)` moves it to any other.
        It has `save(path)`, `network` and `record`.
    """
    instances = list(load_family(instance))
    if seconds is not None and timesteps is not None:
        raise ValueError("Give seconds or timesteps, not both.")
    steps = math.inf if timesteps is None else whole_number("timesteps", timesteps)
    limit = math.inf
    if timesteps is None:
        limit = positive_number("seconds", DEFAULT_SECONDS if seconds is None else seconds)
    checkpoint_seconds = positive_number("checkpoint_seconds", checkpoint_seconds)
    if checkpoint is not None:
        check_output(checkpoint)
    earlier = None if resume is None else agents.read_model(resume, as_family(instances[0]))
    record = _record(policy, algorithm, whole_number("The seed", seed), instances, earlier)
    if start is not None:
        if earlier or record.policy == "mlp":
            raise ValueError("start begins a new graph policy. Leave out resume and policy.")
        record.start = one_of("network to start from", start, ("learned",))
    if arrivals is None:
        arrivals = record.arrivals
        if isinstance(arrivals, dict) and "function" in arrivals:  # a file must name no code to run
            raise ValueError(f"It was trained on {arrivals['function']}. Pass that as arrivals.")

    entropy = np.random.SeedSequence([seed, record.timesteps]).generate_state(2).tolist()
    with agents.isolated(entropy[0]), report_progress(None):
        own_seed = FITTING_SEEDS + (entropy[1] << 64)
        agent, learner = _build(record, instances, arrivals, earlier, own_seed)
        source = arrivals_for(as_family(instances[0]), arrivals)
        saved = time.monotonic()
        with Interruption() as ctrl_c:
            for used in _rounds(agent, learner, source, steps, limit, ctrl_c):
                if checkpoint is not None and time.monotonic() - saved > checkpoint_seconds:
                    _keep_state(agent, learner).save(checkpoint)
                    saved = time.monotonic()
                if callback:
                    callback(used, record)
        with Interruption(deferred=True):
            record.interrupted = ctrl_c.requested
            _keep_state(agent, learner)
            if checkpoint is not None:
                agent.save(checkpoint)
    return agent


def _rounds(
    agent: LearnedAgent,
    learner: Learner,
    source: Arrivals,
    steps: float,
    seconds: float,
    ctrl_c: "Interruption",
) -> Iterator[float]:
    """Train and keep the record. After each round, yields the share of the budget used."""
    record, started, points = agent.record, time.monotonic(), CURVE_POINTS
    done, used, seconds_before, point_cost = 0, 0.0, record.seconds, 0.0

    def deadline() -> float:
        # The last point of the curve is part of the budget too.
        return started + max(seconds - point_cost, 0.8 * seconds)

    def stop() -> bool:
        return ctrl_c.requested or time.monotonic() > deadline()

    if steps:
        _add_point(agent, source)
    while steps and used < 1:
        ctrl_c.deferred = True
        played = learner.improve(used, steps - done, stop)
        done, elapsed = done + played, time.monotonic() - started
        record.timesteps += played
        record.seconds = seconds_before + elapsed
        ctrl_c.deferred = False
        if ctrl_c.requested:
            return
        used = min(1.0, max(done / steps, elapsed / (deadline() - started)))
        if points and points[0] <= used < 1 and point_cost < 0.1 * used * seconds:
            points = [point for point in points if point > used]
            point_cost = _add_point(agent, source)
        yield used
    if done:
        _add_point(agent, source)


def _record(
    policy: str | None,
    algorithm: str | None,
    seed: int,
    instances: list[Instance],
    earlier: LearnedAgent | None,
) -> Record:
    if earlier:
        record = earlier.record
        if policy not in (None, record.policy) or algorithm not in (None, record.algorithm):
            raise ValueError(
                f"The model to resume is a {record.policy} policy trained by {record.algorithm}. "
                "Leave out policy and algorithm, or start afresh."
            )
    else:
        policy = one_of("policy", "graph" if policy is None else policy, ("graph", "mlp"))
        choices = ("td", "ppo") if policy == "graph" else ("ppo",)
        algorithm = one_of(f"{policy} algorithm", algorithm or choices[0], choices)
        record = Record(policy, algorithm, seed, blend=algorithm == "td" or None)
    known = {(entry["name"], entry["fingerprint"]) for entry in record.instances}
    for instance in instances:
        if (key := (instance.name, instance.fingerprint)) not in known:
            known.add(key)
            shape = [instance.n_impressions, instance.n_ads]
            record.instances.append({"name": key[0], "fingerprint": key[1], "shape": shape})
    return record


def _build(
    record: Record,
    instances: list[Instance],
    arrivals: Any,
    earlier: LearnedAgent | None,
    seed: int,
) -> tuple[LearnedAgent, Learner]:
    learner: Any
    mlp, version = None, earlier.format_version() if earlier else FORMAT_VERSION
    if record.algorithm == "ppo" and Family(instances).padded:
        raise ValueError("PPO needs instances of the same shape. The default, td, takes any.")
    if record.policy == "mlp":
        needed = mlp_architecture(arrivals_for(Family(instances), arrivals))
        mlp = earlier.architecture() if earlier else needed
        if {"history", "idle"} & needed.keys() - mlp.keys() and arrivals is not None:
            raise ValueError("This mlp lacks the inputs that those arrivals need. Train a new one.")
    elif version == 1 and arrivals is not None:
        raise ValueError("A graph model of format 1 cannot learn to adapt. Train a new one.")
    if arrivals is not None:
        name = getattr(arrivals, "__name__", type(arrivals).__name__)
        record.arrivals = {"function": name} if callable(arrivals) else as_json(arrivals)
        record.blend = None  # since `dynamic` would follow the wrong forecast
        record.strength = None if mlp else _fitted_strength(instances, arrivals, seed)
        record.history = "history" in mlp if mlp else record.strength is not None
    if record.algorithm == "ppo":
        learner = PPOLearner(Family(instances), arrivals, seed, record, mlp, version)
        network = learner.module if mlp else learner.module.heads.network
    elif earlier and version == 1:
        learner = legacy.PriceLearner(network := earlier.network, instances, seed)
    else:
        network = earlier.network if earlier else MarketNetwork()
        learner = MarketLearner(network, instances, seed)
        learner.arrivals, learner.strength = arrivals, record.strength
    if record.start:
        learner.rate *= TUNING_FACTOR
    if earlier:
        _restore(learner, earlier)
    elif record.start:
        agents.set_arrays(network, shipped_weights()._asdict(), "")
    kind = type(earlier) if earlier else MLPAgent if mlp else TrainedMarketAgent
    agent = kind(instances[0], network, record, mlp or ())
    agent.family = instances  # which may mix shapes, unlike a `Family`
    return agent, learner


def _fitted_strength(instances: list[Instance], arrivals: Any, seed: int) -> float | None:
    """The strength with which `corrected_demand` best predicts the second half of an episode.

    None if the first half tells nothing of it: no strength gains 10 in log-likelihood on the
    forecast.
    """
    some, gains = instances[:: math.ceil(len(instances) / 20)], np.zeros(len(STRENGTHS))
    for k, instance in enumerate(some):
        law, n, half = instance.law, instance.n_impressions, instance.horizon // 2
        count = int(np.clip(5e5 / len(some) / (instance.horizon + n), 2, 10_000))
        types, _ = Episodes.of(instance, count, seed - k - 1, arrivals).draw()
        counts, rows = np.zeros((2, count, n + 1)), np.arange(count)[:, None]
        np.add.at(counts, (1 * (np.arange(types.shape[1]) >= half), rows, types), 1)
        coming = np.flatnonzero(forecast := law.expected(half))
        for s, strength in enumerate(STRENGTHS):
            demand = corrected_demand(law, counts[0, :, :n], half, strength)
            gains[s] += np.sum(counts[1][:, coming] * np.log(demand[:, coming] / forecast[coming]))
    return float(STRENGTHS[gains.argmax()]) if gains.max() > 10 else None


def _keep_state(agent: LearnedAgent, learner: Learner) -> LearnedAgent:
    agent.extras = {
        f"optimizer/{index}/{key}": value.numpy().copy()
        for index, state in learner.optimizer.state_dict()["state"].items()
        for key, value in state.items()
    }
    if learner.module is not agent.network:
        whole = agents.arrays_of(learner.module)
        agent.extras |= {f"policy/{key}": value for key, value in whole.items()}
    return agent


def _restore(learner: Learner, earlier: LearnedAgent) -> None:
    if any(key.startswith("policy/") for key in earlier.extras):
        agents.set_arrays(learner.module, earlier.extras, "policy/")
    else:
        learner.module.load_state_dict(earlier.network.state_dict())
    stored = learner.optimizer.state_dict()
    for name, array in earlier.extras.items():
        if name.startswith("optimizer/"):
            _, index, key = name.split("/")
            stored["state"].setdefault(int(index), {})[key] = torch.tensor(array)
    learner.optimizer.load_state_dict(stored)


def _add_point(agent: LearnedAgent, source: Arrivals) -> float:
    """Score the agent for its curve, which training never reads. Returns the time taken."""
    started, instance, record = time.monotonic(), agent.instance, agent.record
    work = instance.horizon * (instance.n_impressions + instance.n_ads + instance.n_edges / 30)
    episodes, exact = int(np.clip(3e6 / work, 2, 2000)), exact_decisions(source.envelope(0)) < 4e5
    exact = exact and source.table is not None and agent.kind != "history"
    score = evaluate(agent, instance, episodes, CURVE_SEED, exact=exact, arrivals=source)
    point: dict[str, Any] = {"timesteps": record.timesteps, "seconds": record.seconds}
    point |= {"mean": score.mean, "stderr": score.error}
    if source.name:
        point["arrivals"] = source.name
    if not exact:
        offline = offline_bound(instance, episodes, CURVE_SEED, arrivals=source)
        behind = offline.rewards - score.rewards
        spread = Estimate(**sampled(behind, Episodes.of(instance, episodes, CURVE_SEED, source)))
        point |= {"shortfall": behind.mean(), "shortfall_stderr": spread.error}
    record.curve.append({**point, "fingerprint": instance.fingerprint})
    return time.monotonic() - started


class Interruption:
    """A block that Ctrl-C leaves quietly, with `requested` set.

    While `deferred`, the first Ctrl-C only sets `requested`, so that no update is cut in half. The
    work must then look at it often. Compiling cannot, and is cut short in any case.
    """

    def __init__(self, deferred: bool = False) -> None:
        self.requested, self.deferred = False, deferred

    def __enter__(self) -> "Interruption":
        main = threading.current_thread() is threading.main_thread()
        self._handler = signal.getsignal(signal.SIGINT) if main else None
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._request)
        return self

    def _request(self, *_: Any) -> None:
        self.requested = True
        signal.signal(signal.SIGINT, self._handler)
        if not self.deferred or global_compiler_lock.is_locked():
            raise KeyboardInterrupt

    def __exit__(self, kind: Any, *_: Any) -> bool:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        # numba makes a SystemError of an interrupt that falls as a kernel returns.
        return self.requested and kind in (KeyboardInterrupt, SystemError)
