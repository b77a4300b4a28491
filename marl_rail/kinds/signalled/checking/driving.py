"""Move each train along the track by its physics, and confirm that it keeps to the sections that are locked for it."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice
from typing import NamedTuple

from marl_rail.checking.verdict import BrokenRuleError, demand
from marl_rail.kinds.signalled.checking.files import PlannedCall, PlannedLock, SignalledPlan
from marl_rail.kinds.signalled.model import GRAVITY, Service, SignalledRailway, Stock, Track, TrackLayout
from marl_rail.railway.model import EAST, WEST

STEP = 4.0  # metres
TOLERANCE = 0.6  # seconds by which two integrations may differ
LATE_BY_ROUNDING = 1 + TOLERANCE  # a route that is set so much after the point of braking is still in time
MAX_PATHS = 64  # that are tried for one train, where its sections leave the tracks open
TINY = 1e-6


class TrainPath(NamedTuple):
    """The tracks of a train, of which it stands on the first `behind` at its start, `short` of their end."""

    direction: int
    tracks: tuple[int, ...]
    behind: int = 0
    short: float = 0.0


class Driver:
    """Drives one train as fast as it may, and remembers when its head was where."""

    def __init__(self, stock: Stock, tracks: Sequence[Track], direction: int) -> None:
        self.stock = stock
        self.tracks = tracks
        self.sign = 1 if direction == EAST else -1
        self.ends = list(accumulate(track.metres for track in tracks))
        self.cuts = sorted({end + length for end in (0, *self.ends) for length in (0, stock.metres)})
        self.limits = [self._limit_at(cut - TINY) for cut in self.cuts]  # up to each cut
        self.caps = list(self.limits)  # at each cut, with braking for all that follows
        for k in reversed(range(len(self.cuts) - 1)):
            braked = math.sqrt(self.caps[k + 1] ** 2 + 2 * stock.braking * (self.cuts[k + 1] - self.cuts[k]))
            self.caps[k] = min(self.limits[k], self.limits[k + 1], braked)
        self.speeds_of_effort = [speed for speed, _ in stock.effort]
        self.history = list[tuple[float, float, float]]()
        self.position = self.speed = self.time = 0.0

    def _limit_at(self, head: float) -> float:
        first = min(bisect_left(self.ends, head - self.stock.metres), len(self.ends) - 1)
        return min(self.stock.speed, *(track.speed for track in self.tracks[first : bisect_left(self.ends, head) + 1]))

    def _acceleration(self, speed: float, gradient: float) -> float:
        stock = self.stock
        if not stock.effort:
            return stock.acceleration
        above = bisect_right(self.speeds_of_effort, speed)
        low, pull = stock.effort[max(0, above - 1)]
        if 0 < above < len(stock.effort):
            high, next_pull = stock.effort[above]
            pull += (next_pull - pull) * (speed - low) / (high - low)
        drag = sum(coefficient * speed**power for power, coefficient in enumerate(stock.resistance))
        return (pull - drag - stock.kilograms * GRAVITY * gradient) / (stock.kilograms * stock.rotating_mass_factor)

    def move(self, position: float, speed: float, time: float) -> None:
        self.position = position
        self.speed = speed
        self.time = time
        self.history.append((position, speed, time))

    def _advance(self, metres: float, speed: float) -> None:
        self.move(self.position + metres, speed, self.time + 2 * metres / (self.speed + speed + TINY))

    def run_towards(self, stop: float) -> None:
        """Run until it is time to brake for a stand at `stop`, or until the tail has left the last track."""
        braking = self.stock.braking
        while self.position < self.cuts[-1] - TINY:
            room = 2 * braking * (stop - self.position) - self.speed**2
            if room < TINY:
                return
            k = bisect_right(self.cuts, self.position + TINY)
            step = min(STEP, self.cuts[k] - self.position)
            head = self.position + step / 2
            gradient = self.sign * self.tracks[bisect_left(self.ends, head)].gradient if 0 < head < self.ends[-1] else 0
            first = self._acceleration(self.speed, gradient)  # Heun's method, on the square of the speed
            second = self._acceleration(math.sqrt(max(0, self.speed**2 + 2 * first * step)), gradient)
            allowed = self.caps[k] ** 2 + 2 * braking * (self.cuts[k] - self.position - step)
            squared = min(self.speed**2 + (first + second) * step, self.limits[k] ** 2, allowed)
            demand(squared > 0, f"{self.stock.name} stalls on a gradient")
            share = min(1, room / max(TINY, 2 * braking * step + squared - self.speed**2))
            self._advance(share * step, math.sqrt(self.speed**2 + share * (squared - self.speed**2)))

    def brake_to(self, stop: float) -> None:
        self.move(stop, 0, self.time + self.speed / self.stock.braking)

    def time_at(self, position: float) -> float:
        """Return when the head first was at this position or beyond, or infinity if it never was."""
        after = bisect_left(self.history, (position - 0.05,))
        if after == len(self.history):
            return math.inf
        there, speed_there, time = self.history[after]
        if after == 0 or there <= position:
            return time
        before, speed, time = self.history[after - 1]
        reached = math.sqrt(speed**2 + (speed_there**2 - speed**2) * (position - before) / (there - before))
        return time + 2 * (position - before) / (speed + reached)


class TrackCheck:
    """A train whose route is not set by the point of braking comes to a stand at the signal."""

    def __init__(self, railway: SignalledRailway, plan: SignalledPlan, setup: int, release: int) -> None:
        assert isinstance(railway.infrastructure, TrackLayout)
        self.track = railway.infrastructure
        self.platforms = {(platform.station, platform.name): platform for platform in self.track.platforms}
        self.plan = plan
        self.setup = setup
        self.release = release

    def follow(self, diagram: Sequence[Service]) -> None:
        """Check a train and those that it forms. Each is valid if it is so on any path through its sections."""
        before: tuple[Service, TrainPath] | None = None
        for service in diagram:
            broken = [BrokenRuleError(f"the sections of train {service.name} do not join its calls")]
            for path in islice(self._paths(service, before), MAX_PATHS):
                try:
                    self._drive(service, path, before[0] if before else None)
                except BrokenRuleError as error:
                    broken.append(error)
                else:
                    before = service, path
                    break
            else:
                raise broken[min(1, len(broken) - 1)]

    def _last_track(self, call: PlannedCall, direction: int) -> int:
        return self.platforms[call.place, call.platform].tracks[-1 if direction == EAST else 0]

    def _starts(self, service: Service, before: tuple[Service, TrainPath] | None) -> Iterator[TrainPath]:
        if service.entry:
            yield TrainPath(self.track.ends[service.entry], ())
            return
        call = self.plan.calls[service.name][0]
        tracks = self.platforms[call.place, call.platform].tracks
        for direction in [before[1].direction] if before else [EAST, WEST]:
            under = tracks if direction == EAST else tracks[::-1]
            while sum(self.track.tracks[track].metres for track in under[1:]) >= service.stock.metres - 0.05:
                under = under[1:]
            yield TrainPath(direction, under, len(under))
            if before:
                short = sum(self.track.tracks[track].metres for track in under) - service.stock.metres
                yield TrainPath(EAST + WEST - direction, under[::-1], len(under), short)

    def _paths(self, service: Service, before: tuple[Service, TrainPath] | None) -> Iterator[TrainPath]:
        """Yield the paths through the train's locked sections that pass its platforms and lead to its end."""
        locked = {lock.section for lock in self.plan.locks[service.name]}
        calls = [call for call in self.plan.calls[service.name][1:] if call.platform]
        pending = list(self._starts(service, before))
        for _ in range(MAX_PATHS * len(self.track.tracks)):
            if not pending:
                return
            path = pending.pop()
            node = self.track.tracks[path.tracks[-1]].far_node(path.direction) if path.tracks else service.entry
            has_stopped = all(self._last_track(call, path.direction) in path.tracks for call in calls)
            if has_stopped and path.tracks and service.exit in (None, node):
                yield path
                continue
            onward = self.track.leaving.get((str(node), path.direction), ())
            pending += [
                path._replace(tracks=(*path.tracks, k)) for k in onward if self.track.tracks[k].section in locked
            ]

    def _lock(self, service: Service, track: Track, time: float) -> PlannedLock:
        """Return the train's lock on a track's section, which is the first that lasts until this time."""
        locks = sorted(
            (lock for lock in self.plan.locks[service.name] if lock.section == track.section),
            key=lambda lock: lock.locked,
        )
        demand(
            locks, f"train {service.name} stands in {self.track.sections[track.section]}, which is not locked for it"
        )
        return next((lock for lock in locks if lock.released >= time), locks[-1])

    def _drive(self, service: Service, path: TrainPath, formed_by: Service | None) -> None:
        tracks = [self.track.tracks[track] for track in path.tracks]
        driver = Driver(service.stock, tracks, path.direction)
        calls = self.plan.calls[service.name]
        stops = {path.tracks.index(self._last_track(call, path.direction)): call for call in calls[1:] if call.platform}
        locks = [self._lock(service, track, calls[0].arrival) for track in tracks[: path.behind]]
        if service.entry:
            speed = min(service.stock.speed, tracks[0].speed)
            seconds = speed / (2 * service.stock.braking)
            driver.move(-speed * seconds, speed, calls[0].arrival - int(seconds + 0.05))
        else:
            driver.move(driver.ends[path.behind - 1] - path.short, 0, calls[0].departure)
            for lock in locks:
                self._check_first_platform(service, lock, formed_by)
        nodes = [track.far_node(path.direction) for track in tracks[:-1]]
        signals = [k for k, node in enumerate(nodes, 1) if (node, path.direction) in self.track.signals]
        firsts = [path.behind, *(k for k in signals if k > path.behind)]
        for first, end in zip(firsts, [*firsts[1:], len(tracks)], strict=True):
            route = [self._lock(service, track, driver.time) for track in tracks[first:end]]
            new = [lock for lock in route if lock not in locks and not self._is_taken_over(lock, formed_by)]
            self._pass_signal(service, driver, first == path.behind or first - 1 in stops, new, first)
            locks += route
            for number in filter(stops.__contains__, range(first, end)):
                self._stop(service, driver, driver.ends[number], stops[number])
            if end - 1 not in stops:
                driver.run_towards(math.inf if end == len(tracks) else driver.ends[end - 1])
        if service.exit:
            missing = driver.time_at(driver.ends[-1]) - calls[-1].arrival
            demand(
                missing <= TOLERANCE,
                f"{calls[-1].source}: train {service.name} needs {missing:.0f} s more to get there",
            )
        self._check_releases(service, driver, locks)

    def _is_taken_over(self, lock: PlannedLock, formed_by: Service | None) -> bool:
        """Tell whether a lock goes on from one of the train whose vehicles form this one."""
        earlier = self.plan.locks[formed_by.name] if formed_by else ()
        return any((each.section, each.released) == (lock.section, lock.locked) for each in earlier)

    def _check_first_platform(self, service: Service, lock: PlannedLock, formed_by: Service | None) -> None:
        where = f"{lock.source}: train {service.name} stands in {self.track.sections[lock.section]}"
        if formed_by:
            demand(self._is_taken_over(lock, formed_by), f"{where} from when {formed_by.name} releases it")
        else:
            begins = service.enters if service.is_in_place else self.plan.calls[service.name][0].arrival
            demand(lock.locked <= begins, f"{where} before that is locked for it")

    def _pass_signal(
        self, service: Service, driver: Driver, is_timed: bool, new: list[PlannedLock], first: int
    ) -> None:
        """Wait until the route is set. If `is_timed`, it must be set by the time in the schedule."""
        if not new:
            return
        latest = max(new, key=lambda lock: lock.locked)
        for lock in new:
            name = self.track.sections[lock.section]
            demand(
                lock.locked == latest.locked,
                f"{lock.source}: a route is set whole, but {name} is locked before the rest",
            )
        late = latest.locked + self.setup - driver.time
        name = self.track.sections[latest.section]
        cause = f"the route into {name} is set {late:.0f} s after train {service.name} goes"
        demand(late <= 0 or not is_timed, f"{latest.source}: {cause}")
        if late > LATE_BY_ROUNDING:
            driver.brake_to(driver.ends[first - 1])
        driver.move(driver.position, driver.speed, max(driver.time, latest.locked + self.setup))

    def _stop(self, service: Service, driver: Driver, position: float, call: PlannedCall) -> None:
        driver.run_towards(position)
        driver.brake_to(position)
        missing = driver.time - call.arrival
        demand(missing <= TOLERANCE, f"{call.source}: train {service.name} needs {missing:.0f} s more to get there")
        driver.move(position, 0, call.departure)

    def _check_releases(self, service: Service, driver: Driver, locks: Sequence[PlannedLock]) -> None:
        """A train that ends at a platform holds it until it is taken away, or hands it to the train that it forms."""
        for lock, end in zip(locks, driver.ends, strict=True):
            free_at = driver.time_at(end + service.stock.metres) + self.release
            if free_at == math.inf:
                free_at = driver.time + (0 if service.forms else self.release)
            taken_over = (each for each in self.plan.locks[service.forms or ""] if each.section == lock.section)
            released = next((each.released for each in taken_over if each.locked == lock.released), lock.released)
            early = f"{free_at - released:.0f} s too early for the tail of train {service.name}"
            name = self.track.sections[lock.section]
            demand(released >= free_at - TOLERANCE, f"{lock.source}: {name} is released {early}")
