"""A planner whose forecast is corrected, within each episode, by the arrivals so far."""

import math
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from obm_baselines import agents  # not its names, since it lists this class
from obm_baselines.agents.learned.agent import MarketAgent
from obm_baselines.agents.learned.pace import decision_seconds, pace
from obm_baselines.agents.record import PROBABILITIES
from obm_gym import Agent, Instance, Turn
from obm_gym.errors import one_of, whole_number
from obm_gym.policies.adapters import as_agent

# The hypotheses about the forecast. Each has a prior weight, and:
# - a floor: the share of the forecast that is spread evenly, so that any type may come;
# - a power: its first guess is that forecast times each type's heaviest weight to this power;
# - a strength: the guess counts as much as that many arrivals;
# - a fade: what is left of an arrival's count after a step. Below 1, the error is a passing burst.
PRIOR, FLOOR, POWER, STRENGTH, FADE = np.array(
    [
        (0.8, 1e-9, 0, 1e12, 1),  # the forecast is right
        (0.001, 0.3, 0, 32, 1),  # each type is off by its own amount
        (0.0003, 0.3, 0, 12, 1),
        (0.05, 0.02, 2, 64, 1),  # heavy types are more common than forecast, or less
        (0.05, 0.02, -2, 64, 1),
        (0.03, 0.01, 0, 0.5, 0.85),  # types come in bursts
    ]
).T[:, :, None]
BURST_STEPS = 30  # under bursts, the demand in s steps has a relative variance of about this / s
SPREAD = (-1.2, 0.0, 1.2)  # the demands at which the network prices, in standard deviations
HASTE, OVERTIME = 0.06, 0.005  # the hedges against fewer and more arrivals than forecast
PLANS = 20  # in an episode, of any planner but the network


class Adaptive(Agent):
    """Weighs hypotheses about the forecast's error, and plans on their mean.

    Under a hypothesis of strength a, type i comes f_i times as often as forecast, where
    f_i = (a g_i + arrivals of i) / (a p_i + forecast arrivals of i). Here g_i is the first guess at
    its mean chance, and p_i the forecast. With steady arrivals, f_i p_i is the posterior mean under
    a Dirichlet prior. "No arrival" is one more type. A hypothesis is weighted by the chance that it
    gave to the arrivals so far.

    Args:
        seed: Drives a planner that draws lots.
        planner: The name of any baseline that reads the forecast.
        refresh: The steps between two plans, and fewer towards the end. Default: that of
            "learned", or T / 20 for any other planner.
    """

    kind = "history"

    def __init__(
        self,
        instance: Instance,
        seed: int = 0,
        planner: str = "learned",
        refresh: int | None = None,
    ) -> None:
        super().__init__(instance, seed)
        planners = [name for name, x in agents.BASELINES.items() if x.knows == PROBABILITIES]
        planners.remove("adaptive")
        agents.BASELINES[one_of("planner", planner, planners)].check(self.instance)
        self.planner, self._asked_refresh = planner, refresh
        # The network takes each episode's own demand. Other planners are made anew for each plan.
        self.network = MarketAgent(self.instance) if planner == "learned" else None
        plan, usual = np.dtype(object), math.ceil(self.instance.horizon / PLANS)
        if self.network:
            plan, usual = np.dtype((float, (2, self.instance.n_ads))), self.network.refresh
            self.tolerance, self.may_discard = self.network.tolerance, self.network.may_discard
        self.refresh = usual if refresh is None else whole_number("refresh", refresh, 1)

        self._mean = self._forecast(0, self.instance.horizon)
        heaviest = np.append(self.instance.heaviest_edges, 0) / self.instance.max_weight
        self._guess = _normalised(self._mean * np.where(heaviest, heaviest.clip(1e-3), 1) ** POWER)
        self._record = np.dtype(
            [
                ("evidence", float, len(PRIOR)),  # the log of each hypothesis's weight
                ("counts", float, self._mean.shape),
                ("expected", float, self._mean.shape),  # what was forecast in their place
                ("chances", float, self._mean.shape),  # of each type, until the next plan
                ("wait", int),  # the steps until then
                ("late", int),  # the steps seen that were forecast to be the last
                ("plan", plan),
            ]
        )
        self.threaded = self.network is not None
        self.memory_size = self._record.itemsize // 8 if self.network else 1_000_000

    def for_instance(self, instance: Instance) -> Agent:
        return Adaptive(instance, self.seed, self.planner, self._asked_refresh)

    def begin(self, noise: np.ndarray) -> np.ndarray:
        memory, first = np.zeros(len(noise), self._record), self._forecast(0, 1)
        memory["evidence"], memory["expected"] = np.log(PRIOR[:, 0]), first
        memory["chances"] = _normalised(self._guess / self._mean * first)
        return memory

    def scores(self, turn: Turn) -> np.ndarray:
        memory, rows = turn.memory, np.arange(len(turn))
        memory["evidence"] += np.log(memory["chances"][rows, :, turn.impressions])
        memory["counts"][rows, :, turn.impressions] += 1
        memory["late"] += turn.steps_left == 1
        memory["wait"] -= 1
        if len(due := np.flatnonzero(memory["wait"] <= 0)):
            own = memory[due]
            own["plan"] = self._plans(turn, due, *self._revise(own, turn))
            memory[due] = own
        if self.network:
            trust = softmax(memory["evidence"], axis=1)[turn.rows, 0]  # P(the forecast is right)
            return self.network.rate(turn, memory["plan"][turn.rows, :, turn.ads], trust)
        shown = turn.observations()
        actions = np.array([memory["plan"][row].act(turn, row, shown) for row in rows])
        return np.where(turn.ads == actions[turn.rows], 1.0, -1.0)

    def _forecast(self, step: int, steps: int) -> np.ndarray:
        """(hypotheses, n + 1) the mean chances in that many steps, with each one's floor."""
        law = self.instance.law
        if step >= law.horizon:
            return self._mean
        chances = (law.expected(step) - law.expected(step + steps)).clip(0) / steps
        chances = np.append(chances, max(1 - chances.sum(), 0))
        return (1 - FLOOR) * chances + FLOOR / len(chances)

    def _revise(self, memory: np.ndarray, turn: Turn) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, n + 1) demand to come, and its relative spread. It moves `memory` on."""
        horizon, left = self.instance.horizon, turn.steps_left - 1
        # Nothing foretells an episode's length. So spend a little early, and keep a little for
        # after the horizon. An episode that outlasts that is taken to have half as long to go.
        hedged = left * (1 - HASTE * min(1, 2 * left / horizon))
        hedged += OVERTIME * horizon * (1 - left / horizon) ** 4
        late, usual = memory["late"][:, None, None] > 1, min(self.refresh, 1 + left // 3)
        steps, wait = np.where(late, horizon / 2, hedged), np.where(late, self.refresh, usual)

        guessed = STRENGTH * self._guess + memory["counts"]
        factors = guessed / (STRENGTH * self._mean + memory["expected"])
        weights = softmax(memory["evidence"], axis=1)[:, :, None]
        # A burst's error fades as its counts do. This is the share of the steps that it lasts.
        decay = (1 - FADE) * steps + 1e-12
        share, later = -np.expm1(-decay) / decay, self._forecast(turn.step + 1, left)
        chances = share * _normalised(factors * later) + (1 - share) * later
        variance = (FADE < 1) * BURST_STEPS / np.maximum(steps, BURST_STEPS / 1.5)

        soon = self._forecast(turn.step + 1, usual)
        memory["chances"], memory["wait"] = _normalised(factors * soon), wait.ravel()
        memory["counts"] *= FADE**wait
        memory["expected"] = memory["expected"] * FADE**wait + wait * soon
        if self.network:  # its prices are those for the middle of the steps that they will serve
            steps = np.maximum(steps - (wait - 1) / 2, steps / 2)
        return (steps * weights * chances).sum(axis=1), np.sqrt((weights * variance).sum(axis=1))

    def _plans(self, turn: Turn, rows: np.ndarray, demand: np.ndarray, spread: np.ndarray) -> Any:
        if not self.network:
            return [_Plan(self.planner, turn, *each) for each in zip(rows, demand, strict=True)]
        scaled = (demand[:, :-1] * np.exp(z * spread) for z in SPREAD)
        outputs = np.array([self.network.outputs(turn, rows, demand=each) for each in scaled])
        logits, plans = outputs[:, :, 0], outputs[0]
        plans[:, 0] = np.log(expit(logits).sum(axis=0) / expit(-logits).sum(axis=0))  # of the mean
        return plans


class _Plan:
    """A planner, made for what is left of the episode in one row of a turn."""

    def __init__(self, planner: str, turn: Turn, row: int, demand: np.ndarray) -> None:
        whole, law, changes = turn.instance, turn.instance.law, dict[str, Any]()
        if law.steady:  # it stays so, since some planners take no periods
            self.steps, chances = 1 + round(demand[:-1].sum()), _normalised(demand[:-1])
        else:  # the forecast says when each type comes, and the demand how often
            self.steps = 1 + round(demand.sum())
            count = min(self.steps, 8 * law.n_periods)
            starts = turn.step + np.arange(count) * turn.steps_left // count
            timing = law.periods[law.period(starts)].toarray() + 1e-6
            chances = timing / timing.mean(axis=0) * _normalised(demand)[:-1]
            chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
        if whole.supply and turn.stock is not None:
            self.stock = turn.stock[row].clip(1)
            stock = "capacities" if whole.budgets is None else "budgets"
            changes[stock] = turn.stock[row] * whole.supply.units
        weights = whole.matrix(whole.edge_weights * turn.available[row, whole.edge_ads])
        rest = whole.replace(weights=weights, horizon=self.steps, probabilities=chances, **changes)
        self.agent = as_agent(agents.make_agent(planner, rest, int(turn.noise[row] >> 33)), rest)

    def act(self, turn: Turn, row: int, observations: dict[str, Any]) -> int:
        shown = {key: batch[row] for key, batch in observations.items()}
        shown["time_left"] = max(self.steps, 1) / self.agent.instance.horizon
        self.steps -= 1
        if turn.stock is not None:
            shown["remaining"] = turn.stock[row] / self.stock
        return self.agent.act(shown)


def _normalised(rates: np.ndarray) -> np.ndarray:
    return rates / rates.sum(axis=-1, keepdims=True)


def adaptive_cost(instance: Instance) -> float:
    """Roughly the core-seconds of one decision: the network's passes, and the hypotheses."""
    revising = 5e-8 * len(PRIOR) * (instance.n_impressions + 1)
    return len(SPREAD) * decision_seconds(instance) + revising / pace(instance)[1]
