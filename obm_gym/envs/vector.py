"""`gym.make_vec("OBM-v0", num_envs=k)`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import logger
from gymnasium.spaces import Discrete, flatdim
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from obm_gym import limits
from obm_gym.core import Family, Sequences, start
from obm_gym.core.keys import draw_key, episode_keys
from obm_gym.core.step import MATCHED, OVER, Outcome, legal_masks
from obm_gym.envs import common
from obm_gym.envs import vector_kernels as kernels
from obm_gym.envs.observations import Observation
from obm_gym.envs.vector_kernels import Script
from obm_gym.errors import one_of, outside_space, whole_number
from obm_gym.readers.loading import DEFAULT_SPEC, FamilyLike

_MODES = {name: mode for mode in AutoresetMode for name in (mode.value, mode.name.lower())}
# Up to these sizes, a table by type and ad beats walking the edges.
WEIGHT_CELLS, MASK_CELLS = 2_000_000, 8_000_000


class OBMVectorEnv(common.Base, VectorEnv):
    """`gym.make_vec("OBM-v0", num_envs)`: copies of `OBMEnv`, stepped at once.

    After `reset(seed=s)`, copy c plays the same episodes as a single env seeded s + c. The seed
    may also be a list with one per copy. Observations and infos are laid out as in Gymnasium's
    `SyncVectorEnv`.

    `reset` takes the options "arrivals" (T types to replay for one episode), "instance" (a
    family's member), each for all copies or for each, and "reset_mask" (which copies to reset).

    Args:
        num_envs: How many copies.
        instance: As for `OBMEnv`.
        invalid_action: As for `OBMEnv`.
        render_mode: As for `OBMEnv`.
        autoreset_mode: An `AutoresetMode`, or "next_step", "same_step" or "disabled".
        observe: As for `OBMEnv`.
        max_episode_steps: Truncate each episode after this many steps, as `TimeLimit` does.
        copy: If False, each step changes the arrays of the last observation and of
            `info["action_mask"]` in place, which saves copying them. Do not write to
            them. Keys from `observe`, and flat observations, are still made anew.
        **options: As for `OBMEnv`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": common.RENDER_MODES,
        "render_fps": common.RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        instance: FamilyLike = DEFAULT_SPEC,
        invalid_action: str = "discard",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        observe: Iterable[str] = (),
        max_episode_steps: int | None = None,
        copy: bool = True,
        **options: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            autoreset_mode = _MODES[one_of("autoreset_mode", autoreset_mode, _MODES)]
        self.num_envs = k = whole_number("num_envs", num_envs, 1)
        self._limit = 0
        if max_episode_steps not in (None, -1):  # Gymnasium's two ways to say "no limit"
            self._limit = whole_number("max_episode_steps", max_episode_steps, 1)
        self._configure(instance, invalid_action, render_mode, observe, options)
        family, m = self.family, self.family.n_ads
        size = 10 * (m + 20) + (0 if self.observer.plain else 16 * flatdim(self.observer.space))
        limits.check_memory(f"A vector env of {k:,} copies", k * size, "Use fewer.")
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.single_observation_space = self.observer.space
        self.single_action_space = Discrete(m + 1)
        self.observation_space = batch_space(self.single_observation_space, k)
        self.action_space = batch_space(self.single_action_space, k)

        # Once glibc has freed a block this large, it stops handing each step's arrays back to the
        # system, only to fault them in again.
        np.empty(min(8 * k * m, 30_000_000), np.int8)
        self._started, self._everyone = False, np.ones(k, bool)
        history = self.observer.new_history(k)
        self._state = start(family.problem, np.zeros(k))._replace(history=history)
        self._results, self._edges, _ = Outcome.empty(k)
        self._truncated = np.zeros(k, bool)  # the copies whose last step met the limit
        self._generators: list[Any] = [(None, None)] * k  # each copy's, and its seed
        self._seed_keys, self._episodes = np.zeros(k, np.uint64), np.zeros(k, np.int64)
        self._script: Script | None = None
        self._matches: list[list[int]] = [[] for _ in range(k)]  # kept only for rendering
        self._weights, self._neighbours = _lookup_tables(family)
        self._reused, state = None if copy else self._blanks(), self._state
        self._held = {"impression": state.impressions, "available": state.available}
        if not copy:  # these are then handed out, and a stray write must not change a reward
            self._held = {key: array.copy() for key, array in self._held.items()}
        if family.supply:
            self._held["remaining"] = np.empty(state.stock.shape, np.float32)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        k, settings = self.num_envs, self._reset_options(options, "reset_mask")
        chosen = np.asarray(settings.get("reset_mask", self._everyone))
        if chosen.shape != (k,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {k} booleans, all true on the first reset.")
        members, replays = settings.get("instance"), settings.get("arrivals")
        if members is not None:
            members = self._for_each([self._checked_member(x) for x in np.ravel(members)], "member")
        if replays is not None:
            rows = self._checked_replays(replays, members)
            replays = Sequences(*(self._for_each(x, "episode of arrivals")[chosen] for x in rows))
        seeds = self._seeds(seed)

        super().reset(seed=seeds[0])
        copies = np.flatnonzero(chosen)
        for c in copies:
            if seeds[c] is not None or not self._started:
                self._generators[c] = seeding.np_random(seeds[c])
                self._seed_keys[c], self._episodes[c] = draw_key(self._generators[c][0]), 0
        self._started = True
        self._begin(copies, None if members is None else members[copies], replays)
        return self._shown(np.zeros(k, bool))

    def _for_each(self, values: Any, what: str) -> np.ndarray:
        if len(values) not in (1, self.num_envs):
            raise ValueError(f"Give 1 {what} or {self.num_envs}, not {len(values)}.")
        return np.broadcast_to(values, (self.num_envs, *np.shape(values)[1:]))

    def _seeds(self, seed: Any) -> list[int | None]:
        if np.ndim(seed):
            if len(seed) != self.num_envs:
                raise ValueError(f"Give one seed, or {self.num_envs}; got {len(seed)}.")
            return [common.checked_seed(each) for each in seed]
        first = common.checked_seed(seed)
        return [None if first is None else first + c for c in range(self.num_envs)]

    def step(
        self, actions: Any
    ) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions, k, state = self._checked(actions), self.num_envs, self._state
        if self._limit:  # a truncated episode is over too
            state.lengths[self._truncated] = state.steps[self._truncated]
        rewards, flags, blanks = np.empty(k), np.zeros((3, k), bool), self._reused or self._blanks()
        weights = None if self.render_mode else self._weights  # pictures need the edges
        supply = self._reused and self._held["available"], self._held.get("remaining")
        out = (self._results, self._edges, rewards, flags, *blanks, *supply)
        fields = self._family.problem[:], state[:]
        over = kernels.advance(fields, actions, weights, self._tables(), out)
        if over < 0:
            raise outside_space(int(actions[actions.view(np.uint64).argmax()]), self._family.n_ads)
        if self.render_mode:
            self._note_matches()
        if over:
            self._begin(np.flatnonzero(self._results == OVER))
        terminated, truncated = ended, _ = flags[0], flags[1]
        observation, info = self._shown(flags[2], None if over else blanks)
        if self._limit:
            self._truncated[:] = truncated = state.steps >= self._limit
            ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            observation, info = self._restart(observation, info, ended)
        return observation, rewards, terminated, truncated, info

    def _checked(self, actions: Any) -> np.ndarray:
        """The actions as int64, unless a copy must refuse its own. The kernel checks the range."""
        if not self._started:
            raise common.NoEpisodeError
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(
                f"Give one whole-number action per copy, in shape ({self.num_envs},); got "
                f"{given.dtype} in shape {given.shape}."
            )
        actions = np.ascontiguousarray(given, np.int64)
        if self.autoreset_mode is AutoresetMode.DISABLED and (ended := self._ended()).any():
            c = ended.argmax()
            raise common.NoEpisodeError(f"The episode of copy {c} has ended. Call reset() first.")
        if self.invalid_action == "raise":
            masks, inside = self._masks().view(bool), actions.clip(0, self._family.n_ads)
            allowed = masks[np.arange(len(masks)), inside] | self._ended()
            if not allowed[c := allowed.argmin()] and actions[c] == inside[c]:
                raise common.masked_action(actions[c], self._state.impressions[c], f" in copy {c}")
        return actions

    def _ended(self) -> np.ndarray:
        return (self._state.steps == self._state.lengths) | self._truncated

    def _begin(
        self, copies: np.ndarray, members: Any = None, replays: Sequences | None = None
    ) -> None:
        """Start the next episode of those copies, on the given members and arrivals if any."""
        keys = episode_keys(self._seed_keys[copies], self._episodes[copies])
        members = self._family.draw(keys) if members is None else members
        if replays is None and self._source.table is None and len(copies):
            replays = self._source.draw(self._episodes[copies], keys, members)
        lengths = self._source.lengths[members] if replays is None else replays.lengths
        fresh = start(self._family.problem, members, keys, lengths)._replace(history=0)
        for array, new in zip(self._state, fresh, strict=True):
            if array is not None:
                array[copies] = new
        self._held["available"][copies] = fresh.available
        if "remaining" in self._held:
            self._held["remaining"][copies] = fresh.stock > 0
        if self._reused:
            self._reused[1][copies] = 0
        self._episodes[copies] += 1
        self._truncated[copies] = False
        self._write_script(copies, replays)
        for c in copies if self.render_mode else ():
            self._matches[c] = []

    def _write_script(self, copies: np.ndarray, drawn: Sequences | None) -> None:
        script, k = self._script, self.num_envs
        if drawn is not None:
            script = script or Script(np.empty((k, 0), np.int32), np.zeros(k, bool))
            if (lacking := drawn.types.shape[1] - script.types.shape[1]) > 0:
                script = Script(np.pad(script.types, ((0, 0), (0, lacking))), script.used)
            script.types[copies, : drawn.types.shape[1]] = drawn.types
        if script is not None:
            script.used[copies] = drawn is not None
            self._script = script if script.used.any() else None

    def _tables(self) -> tuple[Any, ...]:
        return self._neighbours, (self._source.table, self._script, self._reused is not None)

    def _blanks(self) -> tuple[np.ndarray, np.ndarray]:
        """New arrays for `time_left` and the masks."""
        k, blank = self.num_envs, np.zeros if self._neighbours is None else np.empty
        return np.empty((k, 1), np.float32), blank((k, self._family.n_ads + 1), np.int8)

    def _shown(self, invalid: np.ndarray, filled: Any = None) -> tuple[Observation, dict[str, Any]]:
        """The observation and the info. With `copy`, their arrays share nothing.

        It takes the next arrivals in hand, unless a kernel has done so and `filled` the blanks.
        """
        state, everyone = self._state, self._everyone
        time_left, masks = filled or self._reused or self._blanks()
        handed: Any = np.asarray if self._reused else np.array
        if not filled:
            kernels.show(self._family.problem, state, (time_left, masks), *self._tables())
        info = {
            "action_mask": handed(self.observer.offered(masks)),
            "_action_mask": everyone.copy(),
            "invalid_action": invalid,
            "_invalid_action": everyone.copy(),
        }
        if not self._family.single:
            info.update(instance=state.members.copy(), _instance=everyone.copy())
        self._held["impression"][:] = state.impressions
        shown = {key: handed(array) for key, array in self._held.items()}
        shown["action_mask"], shown["time_left"] = masks, time_left
        return shown if self.observer.plain else self.observer.show(state, masks, **shown), info

    def _masks(self) -> np.ndarray:
        return legal_masks(self._family.problem, self._state)

    def _restart(
        self, last: Observation, last_info: dict[str, Any], ended: np.ndarray
    ) -> tuple[Observation, dict[str, Any]]:
        """Same-step autoreset: begin anew, and hand the last observations over in the info."""
        copies = np.flatnonzero(ended)
        final = np.full(self.num_envs, None, object)
        for c in copies:
            final[c] = _row(last, c)
        last_info = {key: value.copy() for key, value in last_info.items()}
        self._begin(copies)
        # Showing the others again is harmless, because an arrival depends on the step alone.
        observation, info = self._shown(last_info["invalid_action"] & ~ended)
        for value in last_info.values():
            value[~ended] = 0
        info.update(final_obs=final, _final_obs=ended.copy())
        info.update(final_info=last_info, _final_info=ended.copy())
        return observation, info

    def action_masks(self) -> np.ndarray:
        """Which actions are on offer now, as (num_envs, m + 1) booleans."""
        if not self._started:
            raise common.NoEpisodeError
        return self.observer.offered(self._masks()).view(bool)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """An attribute of each copy, or its `action_masks` or `render`, as in `SyncVectorEnv`."""
        if name == "instance":
            return tuple(self._family[k] for k in self._state.members)
        if name in ("np_random", "np_random_seed") and self._started:
            return tuple(pair[name == "np_random_seed"] for pair in self._generators)
        value = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        if not callable(value):
            return (value,) * self.num_envs
        if name not in ("action_masks", "render"):
            raise AttributeError(f"The copies share one env, so call its own {name}().")
        results = value(*args, **kwargs)
        return (None,) * self.num_envs if results is None else tuple(results)

    get_attr = call

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute, which the copies share."""
        if name in ("instance", "family", "problem", "arrivals"):
            setattr(self, name, values)  # which refuses, and says what to do
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs or any(value != each[0] for value in each):
            raise ValueError(f"The copies share one env, so give them one value of {name}.")
        setattr(self, name, each[0])

    def _note_matches(self) -> None:
        problem = self._family.problem
        firsts = problem.indptr[self._state.members * (problem.n_types + 1)]  # each member's edge 0
        for c in np.flatnonzero(self._results == MATCHED):
            self._matches[c].append(self._edges[c] - firsts[c])

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            logger.warn('To render, pass render_mode="ansi" or "rgb_array" to gym.make_vec.')
            return None
        if not self._started:
            raise common.NoEpisodeError
        from obm_gym.envs.rendering import render

        return render(self._family, self._state, self._masks(), self._matches, self.render_mode)


class OBMFlatVectorEnv(common.Flat, OBMVectorEnv):
    """`gym.make_vec("OBMFlat-v0", num_envs)`."""


def _lookup_tables(family: Family) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The weights and the neighbours by row and ad, where they are valid and pay."""
    weights = neighbours = None
    (rows, m), extensions = family.weights.shape, set(family.extensions)
    if rows * m <= WEIGHT_CELLS and extensions <= {"periods"}:
        weights = np.pad(family.weights.toarray(), ((0, 0), (0, 1)))
    degree = family.weights.nnz / (len(family) * family.n_impressions)
    pays = rows * m <= MASK_CELLS and m < (2000 if family.supply else 500) + 40 * degree
    if pays and extensions <= {"periods", "capacities"}:
        edges = (family.weights > 0).astype(np.int8).toarray()
        neighbours = np.pad(edges, ((0, 0), (0, -m % kernels.LANES)))
    return weights, neighbours


def _row(batch: Any, c: Any) -> Any:
    return {k: _row(v, c) for k, v in batch.items()} if isinstance(batch, dict) else batch[c].copy()
