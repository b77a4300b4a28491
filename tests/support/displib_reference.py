"""DISPLIB's rules again, in plain Python, and small random problems."""

import copy
import math
import random


class Reference:
    def __init__(self, problem):
        self.problem, self.trains = problem, problem["trains"]
        self.uses = [[{use["resource"] for use in each.get("resources", [])} for each in own] for own in self.trains]
        self.now, self.cost = 0, 0
        self.at = {}  # train: its operation, and since when
        self.released = []  # resource, train, and from when others may have it

    def copy(self):
        twin = copy.copy(self)
        twin.at, twin.released = dict(self.at), list(self.released)
        return twin

    def ways(self, train):
        return self.trains[train][self.at[train][0]]["successors"] if train in self.at else [0]

    def resources(self, train, operation):
        return self.uses[train][operation]

    def holders(self, train, operation):
        wanted = self.resources(train, operation)
        return {other for other, (at, _) in self.at.items() if other != train and wanted & self.resources(other, at)}

    def earliest(self, train, operation):
        """From now on, if nobody else moves. None if it cannot start."""
        own, wanted = self.trains[train][operation], self.resources(train, operation)
        times = [self.now, own.get("start_lb", 0)]
        times += [free for resource, other, free in self.released if other != train and resource in wanted]
        if train in self.at:
            times.append(self.at[train][1] + self.trains[train][self.at[train][0]].get("min_duration", 0))
        return None if self.holders(train, operation) or max(times) > own.get("start_ub", math.inf) else max(times)

    def start(self, time, train, operation):
        assert time >= self.now
        self.now = time
        assert operation in self.ways(train)
        assert self.earliest(train, operation) == time
        for use in self.trains[train][self.at[train][0]].get("resources", []) if train in self.at else ():
            self.released.append((use["resource"], train, time + use.get("release_time", 0)))
        self.at[train] = operation, time
        for part in self.problem["objective"]:
            if (part["train"], part["operation"]) == (train, operation) and time >= part.get("threshold", 0):
                self.cost += part.get("coeff", 0) * (time - part.get("threshold", 0)) + part.get("increment", 0)

    @property
    def finished(self):
        return not any(self.ways(train) for train in range(len(self.trains)))

    def deadlocked(self):
        able, running = set(), {train for train in self.at if self.ways(train)}
        while more := {k for k in running - able if any(self.holders(k, way) <= able for way in self.ways(k))}:
            able |= more
        return running - able

    def optimum(self, below=math.inf, seen=None):
        """Tries every order of events, each as early as it can be."""
        seen = {} if seen is None else seen
        pending = frozenset(each for each in self.released if each[2] > self.now)
        key = self.now, tuple(sorted(self.at.items())), pending
        if self.cost >= min(below, seen.get(key, math.inf)):
            return below
        seen[key] = self.cost
        for train in range(len(self.trains)):
            for way in self.ways(train):
                if (time := self.earliest(train, way)) is not None:
                    (twin := self.copy()).start(time, train, way)
                    below = twin.optimum(below, seen)
        return self.cost if self.finished else below


def cost_of(problem, solution):
    """Of a solution that keeps every rule."""
    reference = Reference(problem)
    for event in solution["events"]:
        reference.start(event["time"], event["train"], event["operation"])
    assert reference.finished
    assert solution["objective_value"] == reference.cost
    return reference.cost


def random_problem(seed, trains=3, operations=5, resources=4, bounds=True):
    """Any part of the format may occur: pins, deadlines, late releases, and resources that are kept for good."""
    chance, problem = random.Random(seed), {"trains": [], "objective": []}
    keeps = chance.random() < 0.15
    for train in range(trains):
        size, own = chance.randint(1 if chance.random() < 0.1 else 3, operations), []
        for index in range(size):
            ways = {index + 1, chance.randint(index + 1, min(index + 2, size - 1))} if index + 1 < size else ()
            count = chance.choice([0, 1] if index == 0 else [0, 1, 1, 1, 2]) * (bool(ways) or (keeps and not train))
            names = chance.sample(range(resources), count)
            operation = {"successors": sorted(ways), "min_duration": chance.choice([0, 0, 1, 3, 7])}
            operation["resources"] = [{"resource": f"r{k}", "release_time": chance.choice([0, 0, 2, 9])} for k in names]
            if chance.random() < 0.3:
                operation["start_lb"] = chance.randint(0, 4 * index + 3)
            if bounds and chance.random() < (0.08 if index else 0.6):
                operation["start_ub"] = operation.get("start_lb", 0) + chance.choice(
                    [0, 0, 4] if not index else [9, 25]
                )
            if not ways or chance.random() < 0.2:
                prices = {"coeff": chance.choice([0, 1, 1, 3]), "increment": chance.choice([0, 0, 5])}
                where = {"type": "op_delay", "train": train, "operation": index}
                problem["objective"].append(where | prices | {"threshold": chance.randint(0, 3 * index)})
            own.append(operation)
        problem["trains"].append(own)
    return problem


def single_track(departures, stations=3, run=300, release=0):
    """Stations of two tracks. Each train has its second, +1 or -1 for its direction, and its price for a second."""
    problem = {"trains": [], "objective": []}
    for train, (start, direction, price) in enumerate(departures):
        stages = [[f"S{k // 2}a", f"S{k // 2}b"] if k % 2 == 0 else [f"T{k // 2}"] for k in range(2 * stations - 1)]
        own = [{"start_ub": 0, "successors": []}]
        last = [0]
        for names in stages[::direction]:
            for before in last:
                own[before]["successors"] = list(range(len(own), len(own) + len(names)))
            last = own[last[0]]["successors"]
            times = {"start_lb": start, "min_duration": run if len(names) == 1 else 0}
            own += [times | {"resources": [{"resource": name, "release_time": release}]} for name in names]
        for before in last:
            own[before]["successors"] = [len(own)]
        due = {"threshold": start + run * (stations - 1), "coeff": price}
        problem["objective"].append({"type": "op_delay", "train": train, "operation": len(own), **due})
        problem["trains"].append([*own, {"successors": []}])
    return problem
