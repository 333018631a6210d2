"""Trained networks as agents, and the files that hold them."""

import os
import pickle
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from functools import cached_property
from types import MappingProxyType, SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from obm_baselines.agents.learned.agent import ALL, FORMAT_VERSION, MarketAgent, fingerprint_of
from obm_baselines.agents.learned.pace import Weights, cut
from obm_baselines.learning.graph_policy import GraphPolicy
from obm_baselines.learning.market_network import MarketNetwork, corrected_demand
from obm_gym import Agent, Instance, Turn, __version__
from obm_gym.core import Family, as_family
from obm_gym.envs.observations import Observer
from obm_gym.policies.adapters import member_agents
from obm_gym.readers.loading import FamilyLike, load_family
from obm_gym.storage import PathLike, is_archive, read_archive, stamp, write_archive


@dataclass
class Record:
    """How a network was trained: enough to go on, and to draw its learning curve."""

    policy: str
    algorithm: str
    seed: int
    timesteps: int = 0
    seconds: float = 0.0
    interrupted: bool = False
    # The name, fingerprint and shape of each instance trained on.
    instances: list[dict[str, Any]] = field(default_factory=list)
    # Each point has timesteps, seconds, mean, stderr and the instance's fingerprint. A sampled
    # one also has its shortfall from the offline optimum of the same episodes.
    curve: list[dict[str, Any]] = field(default_factory=list)
    start: str | None = None  # "learned", if it began as the shipped network
    arrivals: Any = None  # what really came in training, as JSON, if that was not the forecast
    history: bool | None = None  # under such arrivals, whether it reads each episode's counts
    strength: float | None = None  # with which a graph policy corrects the forecast by them
    blend: bool | None = None  # whether a graph policy blends its prices as `learned` does


class LearnedAgent(Agent):
    """A trained network, bound to the instance or the family that it was trained or loaded for.

    Attributes:
        network: The torch module.
        record: How it was trained.
        family: The instances that it is bound to. `act` plays the first.
        extras: The optimiser's and the critic's state, kept only for resuming.
    """

    threaded = False  # torch has its own threads
    _inputs: Mapping[str, Any] = MappingProxyType({})  # an mlp's, which the earliest pickles lack

    def __init__(self, instance: FamilyLike, network: Any, record: Record, mlp: Any = ()) -> None:
        self.family: Sequence[Instance] = load_family(instance)
        blend = {"blend": bool(record.blend)} if isinstance(self, MarketAgent) else {}
        super().__init__(self.family[0], **blend)
        self.network, self.record, self.extras = network, record, dict[str, np.ndarray]()
        self._inputs = dict(mlp)
        if record.history:
            self.kind = "history"

    def for_instance(self, instance: FamilyLike) -> Self:
        """The same network for another instance or family, whose probabilities it is then told."""
        agent = type(self)(instance, self.network, self.record, self._inputs)
        agent.extras = self.extras
        return agent

    @property
    def fingerprint(self) -> str:
        """Names the weights and all else that decides its play, whatever the instance."""
        options = {"strength": self.record.strength, "blend": self.record.blend, **self._inputs}
        return fingerprint_of(
            arrays_of(self.network), ppo=self.record.algorithm == "ppo", **options
        )

    def architecture(self) -> dict[str, Any]:
        return self.network.shape

    def format_version(self) -> int:
        """The oldest format that holds the agent."""
        return 4 if self.record.blend else 2 if self.record.arrivals is None else 3

    def save(self, path: PathLike) -> None:
        """Write the agent, atomically. The file holds JSON and arrays, and no code."""
        header = {
            "package_version": __version__,
            "architecture": self.architecture(),
            "record": {k: v for k, v in asdict(self.record).items() if v is not None},
        }
        arrays = {f"network/{key}": value for key, value in arrays_of(self.network).items()}
        write_archive(path, stamp("model", self.format_version(), header), arrays | self.extras)


def arrays_of(module: nn.Module) -> dict[str, np.ndarray]:
    return {key: value.detach().numpy().copy() for key, value in module.state_dict().items()}


class TrainedMarketAgent(LearnedAgent, MarketAgent):
    """The agent `learned`, with a network of its own. It plays any instance."""

    threaded = True  # it plays without torch

    @property
    def weights(self) -> Weights:
        # PPO trains the last round's answer alone.
        return cut(self.network.weights(), self.quick and self.record.algorithm == "td")

    def begin(self, noise: np.ndarray) -> Any:
        """With history, the columns after `MarketAgent`'s count each type, and idle steps."""
        if not self.record.history:
            return super().begin(noise)
        return np.zeros((len(noise), 2, self.instance.n_ads + self.instance.n_impressions + 2))

    def scores(self, turn: Turn) -> np.ndarray:
        if self.record.history:
            turn.memory[np.arange(len(turn)), 0, self.instance.n_ads + 1 + turn.impressions] += 1
        return super().scores(turn)

    def outputs(
        self, turn: Turn, rows: Any, ads: Any = ALL, demand: Any = None, ahead: int = 1
    ) -> Any:
        if self.record.history and turn.memory is not None:
            counts, step = turn.memory[rows, 0, self.instance.n_ads + 1 : -1], turn.step + ahead
            demand = corrected_demand(self.instance.law, counts, step, self.record.strength)
        return super().outputs(turn, rows, ads, demand, ahead)


class MLPObserver(Observer):
    """What an mlp reads. It may have inputs that `family` does not use, but not lack any."""

    def __init__(self, family: Family, architecture: Mapping[str, Any]) -> None:
        for key, needed, what in (
            ("remaining", family.supply, "capacities or budgets"),
            ("idle", family.may_idle, "steps at which nothing arrives"),
        ):
            if needed and key not in architecture:
                raise ValueError(f"This mlp was trained without {what}. Train a new one.")
        self.unit = architecture.get("weight_unit")
        wanted = {"weights": self.unit, "history": architecture.get("history")}
        observe = [word for word in wanted if wanted[word]]
        super().__init__(family, observe, may_idle="idle" in architecture)
        if "remaining" in architecture and not family.supply:
            self.keys.append("remaining")
            self.plain = False

    def finish(self, observation: dict[str, Any]) -> dict[str, Any]:
        if self.unit:
            observation["weights"] /= self.unit
        for key in observation.keys() & {"counts", "recent_counts"}:
            # Against the mean count, so that the inputs keep their size all through an episode.
            # They are small because they are noisy: at full size they slow the rest of learning.
            counts = observation[key] + 1
            observation[key] = np.log(counts / counts.mean(axis=-1, keepdims=True)) / 5
        return super().finish(observation)


class MLPAgent(LearnedAgent):
    """The most likely legal action of a flat Stable-Baselines3 policy."""

    reads_forecast = False

    def __init__(self, instance: FamilyLike, network: Any, record: Record, mlp: Any = ()) -> None:
        super().__init__(instance, network, record, mlp)
        self.may_discard = self.instance.weighted
        if self.observer.space != network.observation_space:
            raise ValueError("An mlp keeps its shape. Only a graph policy plays any size.")

    @cached_property
    def observer(self) -> MLPObserver:
        return MLPObserver(as_family(self.instance), self._inputs)

    def architecture(self) -> dict[str, Any]:
        return {**self._inputs, "layers": self.network.net_arch}

    def format_version(self) -> int:
        plain = len(self.architecture()) == 1 and self.record.arrivals is None
        return 1 if plain else super().format_version()

    def begin(self, noise: np.ndarray) -> Any:
        return self.observer.new_history(len(noise))

    @torch.no_grad()
    def scores(self, turn: Turn) -> np.ndarray:
        if turn.memory is None:
            shown = turn.observations(self.observer)
        else:
            state = turn.state()._replace(history=turn.memory)
            if turn.steps_left == 1:  # the turn's step stops here, though the episode may go on
                state.steps[:] = np.maximum(turn.step, turn.memory[:, 0].sum(axis=1))
                state.lengths[:] = state.steps + 1
            shown = self.observer.show(state, turn.observations()["action_mask"])
        inputs = {key: torch.from_numpy(value) for key, value in shown.items()}
        logits = self.network.get_distribution(inputs).distribution.logits.double().numpy()
        return logits[turn.rows, turn.ads] - logits[turn.rows, -1]


def load_agent(path: PathLike, instance: FamilyLike, statistics: PathLike | None = None) -> Any:
    """Open a stored agent.

    Files from `agent.save` hold no code. A Stable-Baselines3 zip (MaskablePPO, PPO, A2C or DQN)
    opens too, but it and its statistics hold pickles, which can run code: load only those that
    you trust.

    Args:
        path: The model's file.
        instance: What it is to play, or a family. A graph policy from `train` plays any instance,
            and other models only those with the shape that they were trained on. A model that
            reads probabilities is told these.
        statistics: For a zip trained behind `VecNormalize`, the file from `VecNormalize.save`.
            `evaluate` then applies them. The model's own `predict` does not.

    Returns:
        An `obm_gym.Agent` for the instance or the family's first, or the Stable-Baselines3 model.
    """
    family = load_family(instance)
    if not os.path.isfile(path) or is_archive(path):
        if statistics is not None:
            raise ValueError("Only a Stable-Baselines3 zip takes statistics. Leave them out.")
        return read_model(path, family)
    model = _read_sb3(path, family)
    if statistics is not None:
        model._vec_normalize_env = _read_statistics(statistics, model)
    member_agents(model, family, False)(0)  # refuses what cannot play
    return model


def _read_statistics(path: PathLike, model: Any) -> VecNormalize:
    name = os.fspath(path)
    if not os.path.isfile(path):
        raise ValueError(f"There is no file of statistics {name!r}. Check the path.")
    # Nothing is stepped, so the env only has to have the model's space.
    space = model.observation_space
    env: Any = SimpleNamespace(observation_space=space, num_envs=1, render_mode=None)
    try:
        statistics = VecNormalize.load(name, env)
    except (pickle.UnpicklingError, EOFError, AttributeError, AssertionError, ValueError):
        raise ValueError(f"{name!r} is not what VecNormalize.save wrote for this model.") from None
    statistics.training = False
    return statistics


def read_model(path: PathLike, family: Family) -> LearnedAgent:
    """Read a file that `agent.save` wrote."""
    name = os.fspath(path)
    if os.path.isfile(path) and not is_archive(path):
        raise ValueError(f"{name!r} is not a model that obm-gym saved. Check the path.")
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    stored = sum(array.size for array in arrays.values())
    try:
        record, architecture = Record(**header["record"]), header["architecture"]
        sizes = architecture["layers"] if record.policy == "mlp" else architecture.values()
        if not all(0 < size * size <= stored for size in sizes):
            raise TypeError("its sizes do not match its arrays")
        agent: LearnedAgent
        with isolated():
            if record.policy == "mlp":
                network = _mlp(name, record, family[0], architecture)
                agent = MLPAgent(family, network, record, architecture)
            elif header["format_version"] == 1:
                from obm_baselines.legacy import GraphAgent, PriceNetwork

                agent = GraphAgent(family, PriceNetwork(**architecture), record)
            else:
                agent = TrainedMarketAgent(family, MarketNetwork(**architecture), record)
        set_arrays(agent.network, arrays, "network/")
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{name!r} is damaged ({error!r}). Save it again.") from None
    agent.extras = {key: array for key, array in arrays.items() if not key.startswith("network/")}
    return agent


def _mlp(name: str, record: Record, instance: Instance, architecture: Any) -> nn.Module:
    n, m = record.instances[-1]["shape"]
    if (n, m) != (instance.n_impressions, instance.n_ads):
        raise ValueError(
            f"{name!r} is an mlp for {n} types and {m} ads, and this instance has "
            f"{instance.n_impressions} and {instance.n_ads}. Only a graph policy plays any size."
        )
    return MaskableMultiInputActorCriticPolicy(
        MLPObserver(as_family(instance), architecture).space,
        spaces.Discrete(instance.n_ads + 1),
        lambda _: 0.0,
        net_arch=architecture["layers"],
        activation_fn=nn.ReLU,
    )


def set_arrays(module: nn.Module, arrays: Mapping[str, np.ndarray], prefix: str) -> None:
    module.load_state_dict({key: torch.tensor(arrays[prefix + key]) for key in module.state_dict()})


def _read_sb3(path: PathLike, family: Family) -> Any:
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive:
            data = archive.read("data")
    except (zipfile.BadZipFile, KeyError):
        raise ValueError(
            f"{name!r} is not a model from agent.save or from Stable-Baselines3."
        ) from None
    marks = {
        b"sb3_contrib.common.maskable": MaskablePPO,
        b"stable_baselines3.dqn": DQN,
        b"sb3_contrib": None,
        b'"clip_range"': PPO,
        b'"gae_lambda"': A2C,
    }
    algorithm = next((kind for mark, kind in marks.items() if mark in data), None)
    if algorithm is None:
        raise ValueError(f"{name!r} is of another algorithm. Load it yourself, for evaluate.")
    stored = json_to_data(data.decode())
    replaced: dict[str, Any] = {"seed": None}  # with its seed, SB3 reseeds every global generator
    if is_graph_policy := issubclass(stored["policy_class"], GraphPolicy):
        replaced["policy_kwargs"] = {**stored["policy_kwargs"], "instance": family[0]}
    with open(path, "rb") as file, isolated():
        model: Any = algorithm.load(file, device="cpu", custom_objects=replaced)
    model.seed = stored["seed"]
    model.action_space.seed(model.seed)
    if is_graph_policy:
        model.policy.family = family
    return model


@contextmanager
def isolated(seed: int = 0) -> Iterator[None]:
    """Seed the generators that torch and SB3 draw from, and default to float32. Then undo both."""
    before = np.random.get_state(), torch.get_rng_state(), torch.get_default_dtype()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    torch.default_generator.manual_seed(seed)  # torch.manual_seed would reseed the GPUs too
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        np.random.set_state(before[0])  # noqa: NPY002
        torch.set_rng_state(before[1])
        torch.set_default_dtype(before[2])
