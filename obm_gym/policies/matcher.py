"""`Matcher`: an agent that serves one arrival at a time, by label, and outlives a restart."""

import hashlib
import threading
from array import array
from typing import Any, Self

import numpy as np

from obm_gym import storage
from obm_gym.core import start
from obm_gym.core.keys import coin_key, episode_keys, seed_key, step_noise
from obm_gym.core.state import amounts_left, fits, spend
from obm_gym.core.step import legal_masks
from obm_gym.envs.common import decoded, encoded
from obm_gym.errors import outside_space, whole_number
from obm_gym.policies.adapters import Adapter, as_agent
from obm_gym.policies.agent import retally, tally_of
from obm_gym.policies.batch import chosen_actions
from obm_gym.policies.turn import Turn
from obm_gym.readers.loading import InstanceLike, load_instance

KIND, FORMAT_VERSION = "matcher", 1
# A journal is pairs of (type, action), or of one of these and an ad.
PAUSE, RESUME = -1, -2
CHECKED_EVENTS = 1000  # the journal's length, where it need not rebuild a memory
_COUNTS = ("steps", "reward", "unknown", "invalid_actions")


class Matcher:
    """Serves an agent: `matcher.match("red shoes")` returns an ad's label, or None.

    It decides as `evaluate` does in its first episode, but the horizon is no end: from there on,
    the agent is told that each step is the last. Several threads may call it.

    Args:
        agent: As for `evaluate`.
        instance: One instance, a spec or a path.
        seed: As for `evaluate`. It drives a randomized agent.
        mask_discard: As for `evaluate`.

    Attributes:
        instance: The instance.
        steps: How many have been played.
        reward: What they earned.
        unknown: How many labels were no type's. They take no step.
        invalid_actions: How often the agent chose an ad that was not on offer, which is a discard.
    """

    def __init__(
        self, agent: Any, instance: InstanceLike, seed: int = 0, *, mask_discard: bool = False
    ) -> None:
        self.instance = instance = load_instance(instance)
        self._agent = player = as_agent(agent, instance, mask_discard)
        seed = whole_number("The seed", seed)
        self._header = {"agent": _identity(player), "seed": seed, "mask_discard": mask_discard}
        self.steps, self.reward, self.unknown, self.invalid_actions = 0, 0.0, 0, 0
        self._types = {label: i for i, label in enumerate(instance.impression_labels)}
        self._indptr = instance.arrival_indptr.tolist()
        self._zeros = np.zeros(instance.n_ads, np.int64)
        self._offsets = np.outer(np.arange(instance.n_ads + 1), [0, 1])  # by the number of options
        self._noise = episode_keys(coin_key(seed_key(seed), player.seed), [0])
        history = player.observer.new_history(1) if isinstance(player, Adapter) else None
        self._state = start(instance.problem, [0], lengths=[2**62])._replace(history=history)
        self._memory, self._paused = player.begin(self._noise), np.zeros(instance.n_ads, bool)
        self._tally, self._tallies = tally_of(player, self._state)
        self._journal, self._any_paused = array("q"), False
        # Saves have a lock of their own, so that decisions do not wait for the disk.
        self._lock, self._saving = threading.Lock(), threading.Lock()

    def match(self, label: Any) -> str | None:
        """Decide on an arrival, and take the match from the stock.

        Args:
            label: The type's. Where the forecast has steps with no arrival, None is one.

        Returns:
            The ad's label, or None for a discard.
        """
        with self._lock:
            if label is None and self.instance.law.may_idle:
                impression = self.instance.n_impressions
            elif label is None or (impression := self._types.get(str(label), -1)) < 0:
                self.unknown += 1
                return None
            turn = self._turn(impression)
            return self._play(turn, self._choose(turn))

    def pause(self, ad: Any) -> None:
        """Offer the agent no match with an ad until `resume`. The ad keeps its stock.

        Args:
            ad: Its label.
        """
        self._hold(PAUSE, ad)

    def resume(self, ad: Any) -> None:
        """Undo `pause`.

        Args:
            ad: The ad's label.
        """
        self._hold(RESUME, ad)

    @property
    def left(self) -> dict[str, float]:
        """By label, the matches or the money that each ad has left."""
        with self._lock:
            amounts = amounts_left(self.instance.problem, self._state, 0)
        return dict(zip(self.instance.ad_labels, amounts.tolist(), strict=True))

    def _hold(self, event: int, label: Any) -> None:
        if str(label) not in self.instance.ad_labels:
            raise ValueError(f"No ad of {self.instance.name!r} has the label {label!r}.")
        ad = self.instance.ad_labels.index(str(label))
        with self._lock:
            self._paused[ad] = event == PAUSE
            self._any_paused = bool(self._paused.any())
            self._note(event, ad)

    def _turn(self, impression: int) -> Turn:
        """The core's `legal_edges` for one episode, in NumPy, which is quicker than calling it."""
        instance, state, first = self.instance, self._state, self._indptr[impression]
        ads = instance.edge_ads[edges := slice(first, self._indptr[impression + 1])]
        legal = fits(state.available, state.stock, instance.supply, 0, ads, edges)
        (own,) = (legal & ~self._paused[ads] if self._any_paused else legal).nonzero()
        options = self._offsets[len(own)], self._zeros[: len(own)], own + first
        state.impressions[0], left = impression, max(instance.horizon - self.steps, 1)
        turn = Turn(instance, state.impressions, state.available, left, state.stock, options)
        turn.memory, turn.tallies = self._memory, self._tallies
        return turn

    def _choose(self, turn: Turn) -> int:
        if (agent := self._agent).kind != "deterministic":
            turn.noise = step_noise(self._noise, self.steps)
        if not isinstance(agent, Adapter):
            action, self._memory = agent.choose(turn).item(), turn.memory
            return action
        self._state.steps[0] = self.steps
        masks = legal_masks(self.instance.problem, self._state) & ~np.append(self._paused, False)
        shown = agent.observer.show(self._state, masks)
        answer, self._memory = agent.answer(shown, 1, self._memory)
        return (chosen_actions(answer, turn.noise) if answer.ndim > 1 else answer).item()

    def _play(self, turn: Turn, action: int) -> str | None:
        instance, state, ads = self.instance, self._state, turn.ads.tolist()
        if not 0 <= action <= instance.n_ads:
            raise outside_space(action, instance.n_ads)
        self._note(turn.impressions.item(), action)
        self.steps += 1
        if action not in ads:
            self.invalid_actions += action < instance.n_ads
            return None
        edge = turn.edges.item(ads.index(action))
        spend(state.available, state.stock, instance.supply, 0, action, edge, 0)
        if self._tally:
            retally(instance.problem, state, np.array([edge]), self._tally, self._tallies)
        self.reward += instance.edge_weights.item(edge)
        return instance.ad_labels[action]

    def _note(self, event: int, action: int) -> None:
        if len(self._journal) < 2 * CHECKED_EVENTS or not self._storable():
            self._journal.extend((event, action))

    def _storable(self) -> bool:
        """Whether arrays of numbers hold all that the agent remembers."""
        if self._memory is None:
            return getattr(self._agent, "batched", True)  # a function may keep a state of its own
        numeric = isinstance(self._memory, np.ndarray) and not self._memory.dtype.hasobject
        return numeric and not isinstance(self._agent, Adapter)

    def _arrays(self) -> dict[str, np.ndarray]:
        """All that changes from step to step, as views of its bytes."""
        state = self._state
        arrays = {"available": state.available, "stock": state.stock, "history": state.history}
        arrays |= {"paused": self._paused, "tallies": self._tallies}
        if self._storable() and self._memory is not None:
            arrays["memory"] = self._memory = np.ascontiguousarray(self._memory)
        present = {name: each for name, each in arrays.items() if each is not None}
        return {name: each.reshape(-1).view(np.uint8) for name, each in present.items()}

    def save(self, path: storage.PathLike) -> None:
        """Write the state and the instance, atomically. The file holds no agent and no pickle.

        Args:
            path: The file.
        """
        with self._saving:
            if "instance" not in self._header:
                self._header["instance"] = encoded(self.instance)
            with self._lock:
                header = self._header | {name: getattr(self, name) for name in _COUNTS}
                arrays = {name: each.copy() for name, each in self._arrays().items()}
                arrays["journal"] = np.array(self._journal)
            storage.write_archive(path, storage.stamp(KIND, FORMAT_VERSION, header), arrays)

    @classmethod
    def load(cls, path: storage.PathLike, agent: Any, instance: InstanceLike | None = None) -> Self:
        """Go on from a saved state.

        Args:
            path: What `save` wrote.
            agent: The same agent, made or loaded again. Another is refused.
            instance: If given, the file must be of this one.

        Returns:
            A matcher that decides as the saved one would have.
        """
        header, arrays = storage.read_archive(path, KIND, FORMAT_VERSION)
        try:
            stored = decoded(header["instance"])
            if instance is not None and load_instance(instance) != stored:
                raise ValueError(f"It was saved for another instance, {stored.name!r}.")
            matcher = cls(agent, stored, header["seed"], mask_discard=header["mask_discard"])
            matcher._restore(header, arrays)
        except (KeyError, IndexError, ValueError) as error:
            reason = error if isinstance(error, ValueError) else f"It is damaged ({error!r})."
            raise ValueError(f"Cannot go on from {str(path)!r}. {reason}") from None
        return matcher

    def _restore(self, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Play the journal again, which checks the agent and rebuilds its memory. Then the rest."""
        saved, own = header["agent"], _identity(self._agent)
        if saved["labels"] != own["labels"]:
            raise ValueError("It was saved for another instance, which has other labels.")
        if saved != own:
            raise ValueError(f"It was saved for another agent: {saved['name']}, not {own['name']}.")
        for event, action in arrays["journal"].reshape(-1, 2).tolist():
            if event < 0:
                self._hold(event, self.instance.ad_labels[action])
            elif self._choose(turn := self._turn(event)) == action or own["vouched"]:
                self._play(turn, action)
            else:
                raise ValueError(
                    f"It was saved for another agent, which differed at step {self.steps}. "
                    "If yours draws lots of its own, set agent.fingerprint to some text before you "
                    "serve it."
                )
        for name, view in self._arrays().items():
            view[:] = arrays[name]
        vars(self).update({name: header[name] for name in _COUNTS})
        self._any_paused = bool(self._paused.any())


def _identity(agent: Any) -> dict[str, Any]:
    """What tells agents apart, and stays the same from one process or release to the next."""
    owner = getattr(agent, "owner", agent)
    code, fingerprint = getattr(owner, "function", owner), getattr(owner, "fingerprint", "")
    name = getattr(code, "__qualname__", type(code).__qualname__)
    labels = repr((agent.instance.impression_labels, agent.instance.ad_labels)).encode()
    return {
        "name": f"{name} ({fingerprint or 'no fingerprint'}, seed {agent.seed})",
        "labels": hashlib.sha256(labels).hexdigest(),
        "vouched": bool(fingerprint),
    }
