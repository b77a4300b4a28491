"""One episode, driven from Python."""

from __future__ import annotations

import copy
import importlib
import operator
from functools import cached_property
from typing import Any

import numpy as np

from marl_rail._compile.jit import hot_kernel
from marl_rail.errors import InputError, require, require_whole
from marl_rail.railway.model import NONE, Railway
from marl_rail.railway.splits import ANY_START, split_number
from marl_rail.sim.action_spaces import MOVES, ActionSpace, action_space_named
from marl_rail.sim.decisions import allow_due_moves, carry_out, end_round, note_choice
from marl_rail.sim.reader import OUTCOMES, Result
from marl_rail.sim.registry import rulebook_class, rulebook_of
from marl_rail.sim.rewards import reward_of
from marl_rail.sim.rulebook import Rulebook
from marl_rail.sim.snapshot import Snapshot, find_deadlocked, forecast_delays, snapshot_of
from marl_rail.sim.state import (
    NOT_STARTED,
    ON_RAILWAY,
    PASSAGE_WORDS,
    RUNNING,
    WAIT,
    State,
    new_scratch,
    open_state,
    state_words,
)
from marl_rail.sim.tables import NEVER, Array

SEEDS = 1 << 62
ODD = 0x9E3779B97F4A7C15  # spreads neighbouring seeds far apart
MAX_LOG_WORDS = 120_000_000
MAX_UNASKED_LOG_WORDS = 50_000  # a longer log would slow down `copy`
MAX_BATCH_BYTES = 8_000_000_000  # bytes, of all its episodes
OBJECT_BYTES = 3000  # that Python needs for an episode
MAX_NAMED = 16  # trains in a message


@hot_kernel
def _reset(
    rulebook: Rulebook, space: ActionSpace, memory: Array, scratch: Array, seed: int, safety: int, split: int
) -> bool:
    return space.reset(rulebook, memory, scratch, seed, safety, split)


@hot_kernel
def _act(rulebook: Rulebook, space: ActionSpace, memory: Array, scratch: Array, action: int) -> None:
    """Carry out an action. With NONE, only find again whose turn it is."""
    state = open_state(rulebook, memory, scratch)
    if action == NONE:
        end_round(state)
        rulebook.advance(state)
        space.run_to_choice(rulebook, state)
    else:
        space.act(rulebook, state, action)


@hot_kernel
def _run_to_choice(rulebook: Rulebook, space: ActionSpace, memory: Array, scratch: Array) -> None:
    space.run_to_choice(rulebook, open_state(rulebook, memory, scratch))


@hot_kernel
def _fill_mask(rulebook: Rulebook, space: ActionSpace, memory: Array, scratch: Array, mask: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for action in range(len(mask)):
        mask[action] = space.allows(rulebook, state, action)


@hot_kernel
def _act_together(rulebook: Rulebook, memory: Array, scratch: Array, actions: Array, masks: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for train in range(len(masks)):
        choices = 0
        for action in range(masks.shape[1]):
            choices += masks[train, action]
        if choices > 1:
            note_choice(state, train, actions[train] if masks[train, actions[train]] else WAIT)
    carry_out(rulebook, state)


@hot_kernel
def _fill_masks(rulebook: Rulebook, memory: Array, scratch: Array, masks: Array) -> None:
    allow_due_moves(rulebook, open_state(rulebook, memory, scratch), masks)


@hot_kernel
def _look_ahead(rulebook: Rulebook, memory: Array, scratch: Array, train: int, places: Array) -> None:
    state = open_state(rulebook, memory, scratch)
    for action in rulebook.actions_of(state, train):
        places[action] = rulebook.target_of(state, train, action)


def checked_action(action: Any, actions: int) -> int:
    try:
        number = operator.index(action)
    except TypeError:
        number = NONE
    if isinstance(action, bool) or not 0 <= number < actions:
        raise InputError(f"an action is a whole number from 0 to {actions - 1}, not {action!r}")
    return number


def checked_seed(seed: Any) -> int:
    whole = isinstance(seed, int | np.integer) and seed >= 0
    require(whole, f"a seed is a whole number of 0 or more, not {seed!r}")
    return int(seed) % SEEDS


def require_room_for(railway: Railway, episodes: int, key: str) -> None:
    rulebook = rulebook_of(railway)
    needed = episodes * (OBJECT_BYTES + 8 * (state_words(rulebook, journal=True) + len(new_scratch(rulebook))))
    limit = f"and the limit is {MAX_BATCH_BYTES / 1e9:.0f} GB; lower {key}"
    require(needed <= MAX_BATCH_BYTES, f"{episodes:,} episodes at once would take {needed / 1e9:,.1f} GB, {limit}")


def _module_above(name: str) -> Any:
    """Import a module that is built on this one, for a public method of `Simulation`.

    It goes by name, or an edit to any observation or picture would compile the simulator again.
    """
    return importlib.import_module(f"marl_rail.{name}")


def no_start(railway: Railway) -> InputError:
    return InputError(f"{railway.name}: {rulebook_of(railway).reader.why_no_start()}")


class Simulation:
    """A simulation is an episode of `railway`, stopped wherever a train has a real choice.

    `turn` is the train that decides, `mask` its allowed actions, and `act` carries one out. Action 0 waits.
    With `safety`, moves after which not every train could finish are not allowed. Circuits always have it.
    Without `in_turn`, all trains that have a choice at a tick are asked before any of them moves.
    With `actions="precedence"`, a train is asked only where it has a rival or a choice of way, and always in turn.
    With `logged`, it keeps the moves that `watch` needs. By default it does so unless they could be very many.

    >>> simulation = marl_rail.Simulation(marl_rail.load_railway("station"), seed=0, safety=True)
    >>> while not simulation.done:
    ...     simulation.act(simulation.mask[1:].argmax() + 1)
    >>> simulation.result().outcome
    'solved'
    """

    def __init__(
        self,
        railway: Railway,
        seed: int = 0,
        safety: bool = False,
        *,
        split: str | int | None = ANY_START,
        in_turn: bool = True,
        actions: str = MOVES,
        difficulty: float = 1.0,
        logged: bool | None = None,
        level: float | None = None,  # the name under which `difficulty` was released
        on: Railway | None = None,  # as for `reset`
    ) -> None:
        require(isinstance(railway, Railway), "a Simulation takes a Railway, such as load_railway(NAME) gives")
        rulebook = rulebook_class(railway)
        self.source = railway
        self.split = split_number(split)
        self.difficulty = difficulty if level is None else level
        self.logged = logged
        self.safety = safety or rulebook.always_masked
        self.action_space = action_space_named(actions)
        self.in_turn = in_turn or rulebook.in_turn_only or self.action_space.in_turn_only
        self.rulebook_option = 0
        self.lower_bound: float | None = None
        self._lay_out(on or self._railway_of(seed))
        self.reset(seed, self.railway)

    def _railway_of(self, seed: int) -> Railway:
        return self.source.of_episode(checked_seed(seed), self.split, self.difficulty)

    def _lay_out(self, railway: Railway) -> None:
        self.railway = railway
        self.rulebook = rulebook_of(railway)
        self.reward = reward_of(railway)
        self.actions = int(self.rulebook.rules[0]["actions"]) + self.action_space.further_actions
        self.scratch = new_scratch(self.rulebook)
        log = 0 if self.logged is False else PASSAGE_WORDS * self.rulebook.reader.max_moves()
        if self.logged is None and log > MAX_UNASKED_LOG_WORDS:
            log = 0
        require(
            log <= MAX_LOG_WORDS,
            f"{railway.name}: an episode has too many moves to keep; use fewer trains or less time",
        )
        self.move_to(np.zeros(state_words(self.rulebook, journal=True) + log, np.int64))

    def move_to(self, memory: Array) -> None:
        """Use `memory` as the state from now on."""
        self.memory = memory
        self._clock = np.frombuffer(memory, self.rulebook.clock_row, 1)[0]
        vars(self).pop("state", None)

    @cached_property
    def state(self) -> State:
        """Return named views of `memory`. They are made on first use, since that takes longer than a decision."""
        return open_state(self.rulebook, self.memory, self.scratch)

    def __repr__(self) -> str:
        trains = self.railway.trains
        stage = self.outcome if self.done else f"turn={self.turn} (train {trains[self.turn].name})"
        arrived = f"{self._clock['arrived']} of {len(trains)} trains arrived"
        return (
            f"<Simulation {self.source.name} seed={self.seed} safety={self.safety} now={self.now} {stage}, {arrived}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the working space, and the views: a copy of a view would no longer follow `memory`."""
        return {key: value for key, value in vars(self).items() if key not in ("state", "_clock", "scratch")}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self.scratch = new_scratch(self.rulebook)
        self.move_to(self.memory)

    def copy(self, seed: int | None = None) -> Simulation:
        """Return an independent episode with the same past. Its breakdowns to come are the same, or those of `seed`."""
        twin = copy.copy(self)
        if seed is None:
            twin.move_to(self.memory.copy())
        else:
            twin.move_to(self.memory[: state_words(self.rulebook, journal=True)].copy())  # a log can be very long
            twin.logged = False
            twin._clock["seed"] = twin._clock["stream"] = (checked_seed(seed) + 1) * ODD % SEEDS
        return twin

    def reset(self, seed: int, on: Railway | None = None) -> None:
        """Begin the episode with this seed. Where each has its own layout, `on` may give one that is already built."""
        railway = on or self._railway_of(seed)
        if railway is not self.railway:
            self._lay_out(railway)
        self.seed = seed
        self.masked_throughout = self.safety
        self.actions_taken: Array | None = None  # where a policy has kept them: from these it can be played again
        start = checked_seed(seed), int(self.safety), self.split
        if not _reset(self.rulebook, self.action_space, self.memory, self.scratch, *start):
            raise no_start(self.railway)
        self._clock["at_once"] = not self.in_turn
        self._clock["option"] = self.rulebook_option
        self._first_score = float(self.scores().sum())

    def set_safety(self, safety: bool) -> None:
        """Switch the mask on or off. From a state that it would have refused, it may leave no way to finish."""
        self.safety = self._clock["safety"] = safety or self.rulebook.always_masked
        self.masked_throughout &= self.safety
        _act(self.rulebook, self.action_space, self.memory, self.scratch, NONE)

    def set_in_turn(self, in_turn: bool) -> None:
        """Change how trains choose. Those that have chosen but not yet moved are asked again."""
        self.in_turn = in_turn or self.is_in_turn_only
        self._clock["at_once"] = not self.in_turn
        if self._clock["asked"]:
            _act(self.rulebook, self.action_space, self.memory, self.scratch, NONE)

    def set_actions(self, actions: str) -> None:
        """Change to the actions "moves" or "precedence". The latter makes any moves that leave no choice at once."""
        space = action_space_named(actions)
        if space.name == self.action_space.name:
            return
        self.set_in_turn(self.in_turn or space.in_turn_only)
        self.actions += space.further_actions - self.action_space.further_actions
        self.action_space = space
        self.state.trains["waits_until"] = -NEVER
        _run_to_choice(self.rulebook, space, self.memory, self.scratch)

    @property
    def is_in_turn_only(self) -> bool:
        """Tell whether no other train has a choice while one decides."""
        return self.rulebook.in_turn_only or self.action_space.in_turn_only

    def set_rulebook_option(self, option: int) -> None:
        """Choose the setting that the rulebook reads from `Clock.option`, for this episode and the next ones."""
        self.rulebook_option = self._clock["option"] = option

    def known_memory(self) -> Array:
        """Return the state without what has been drawn but cannot be known yet. A planner must start from this."""
        memory, rows = self.rulebook.as_known(self.memory[None], np.zeros(1, np.int64))
        known: Array = memory[rows[0]]
        return known

    @property
    def clock_seed(self) -> int:
        """Return the seed in the state, which follows the restarts that a batch makes in compiled code."""
        return int(self._clock["seed"])

    @property
    def now(self) -> int:
        return int(self._clock["now"])

    @property
    def outcome(self) -> str:
        return OUTCOMES[int(self._clock["outcome"])]

    @property
    def done(self) -> bool:
        return bool(self._clock["outcome"] != RUNNING)

    @property
    def turn(self) -> int:
        """Return the number of the train that must decide, or -1 once the episode is over."""
        return int(self._clock["turn"])

    @property
    def mask(self) -> Array:
        """Return 1 for each action allowed to the train whose turn it is."""
        mask = np.empty(self.actions, np.int8)
        _fill_mask(self.rulebook, self.action_space, self.memory, self.scratch, mask)
        return mask

    @property
    def snapshot(self) -> Snapshot:
        """Return the present state as plain arrays, without the delays that cannot be known yet."""
        return snapshot_of(self.rulebook, self.known_memory())

    def observe(self, obs: str, train: int | None = None, **options: Any) -> Any:
        """Return what a train sees under the observation with this name, such as "graph". By default it is `turn`."""
        if train is None:
            require(not self.done, "the episode is over, so no train has the turn; give the number of one as train")
            train = self.turn
        require_whole(0, len(self.railway.trains) - 1, train=train)
        return _module_above("observations.registry").seen_by(self, int(train), obs, options)

    def render(self) -> Array:
        """Return a picture of the present state, as an array of RGB pixels."""
        picture: Array = _module_above("render.painter").as_picture(self)
        return picture

    def act(self, action: int) -> None:
        """Decide for the train whose turn it is. A move that the mask does not allow waits."""
        require(not self.done, "the episode is over; reset it first")
        _act(self.rulebook, self.action_space, self.memory, self.scratch, checked_action(action, self.actions))

    def act_together(self, actions: Array, masks: Array) -> None:
        """Let the trains of this tick take their actions in turn. Those whose mask left no choice were not asked."""
        if self.action_space.in_turn_only:
            self.act(actions[self.turn])
        else:
            _act_together(self.rulebook, self.memory, self.scratch, actions, masks)

    def passages(self) -> Array:
        """Return every move so far, if the episode is `logged`."""
        passages: Array = self.state.log[: self._clock["logged"]]
        return passages

    def stays(self) -> Array:
        """Return STAY rows, train after train, with the times that people would read."""
        stays = self.rulebook.reader.stays(self.state)
        for column in ("entered", "left", "ready"):
            stays[column] = self.rulebook.reader.clock_time(stays[column])
        return stays

    def masks(self, turn_only: bool = False) -> Array:
        """Return the mask that each train would have if it decided next. With `turn_only`, the others must wait."""
        masks = np.zeros((len(self.railway.trains), self.actions), np.int8)
        masks[:, WAIT] = 1
        if turn_only or self.is_in_turn_only:
            masks[self.turn] = self.mask
        else:
            _fill_masks(self.rulebook, self.memory, self.scratch, masks)
        return masks

    def scores(self) -> Array:
        """Return each train's score. Its reward for any stretch of the episode is the change in that."""
        return self.reward.scores(self.rulebook, self.memory, self.scratch, range(len(self.railway.trains)))

    def deadlocked(self) -> Array:
        stuck = np.zeros(len(self.railway.trains), bool)
        find_deadlocked(self.rulebook, self.memory, self.scratch, stuck)
        return stuck

    def forecasts(self) -> Array:
        """Return each train's delay in ticks, over all its departures, if nothing holds it up from now on."""
        delays = np.zeros(len(self.railway.trains), np.int64)
        forecast_delays(self.rulebook, self.memory, self.scratch, delays)
        return delays

    def places_ahead(self, train: int) -> list[int]:
        """Return the places that the train's moves lead to, free or not."""
        return [place for place in self._targets(train) if place != NONE]

    def action_towards(self, place: int) -> int:
        """Return the action that leads the train `turn` to this place, allowed or not, or 0 if there is none."""
        targets = self._targets(self.turn)
        return targets.index(place) if place in targets else WAIT

    def _targets(self, train: int) -> list[int]:
        places = np.full(self.actions, NONE)
        _look_ahead(self.rulebook, self.memory, self.scratch, train, places)
        targets: list[int] = places.tolist()
        return targets

    def explain(self) -> str:
        """Say which trains are stuck, and where."""
        missed = self.rulebook.reader.missed_bound(self.state)
        if missed:
            return missed
        trains = self.state.trains
        stuck = self.deadlocked()
        where = []
        for train in np.flatnonzero(stuck if stuck.any() else trains["status"] == ON_RAILWAY).tolist():
            resource = self.rulebook.places["resource"][trains["place"][train]]
            where.append(f"{self.railway.trains[train].name} in {self.railway.layout.resources[resource].name}")
        listed = ", ".join(where[:MAX_NAMED])
        if len(where) > MAX_NAMED:
            listed += f" and {len(where) - MAX_NAMED} more"
        if stuck.any():
            return f"trains {listed} wait for each other's tracks"
        return f"time ran out with {listed or 'trains still to start'}"

    def result(self) -> Result:
        trains = self.state.trains
        stuck = self.deadlocked()

        def names(chosen: Array) -> tuple[str, ...]:
            return tuple(self.railway.trains[k].name for k in np.flatnonzero(chosen))

        weighted_delay = (trains["delay"] / self.rulebook.services["priority"]).sum()
        common = Result(
            outcome=self.outcome,
            steps=self.now,
            delay=float(weighted_delay / self.rulebook.rules[0]["departures"]),
            deadlocked=names(stuck),
            waiting=names((trains["status"] == ON_RAILWAY) & ~stuck),
            never_departed=names(trains["status"] == NOT_STARTED),
            lower_bound=self.lower_bound,
            episode_return=(float(self.scores().sum()) - self._first_score) / len(trains),
        )
        return self.rulebook.reader.judged(common, self.forecasts(), self.memory)
