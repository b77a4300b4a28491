"""Freight trains run round their circuits for months, and are judged by how long they wait."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from marl_rail.errors import InputError, require, require_one_of
from marl_rail.formats.environments.request import Request
from marl_rail.jobs.kind import Judge, Kind, Sweep, Validation
from marl_rail.kinds.circuits.building import circuit_railway, overfull
from marl_rail.kinds.circuits.freight_plan import FreightPlan
from marl_rail.kinds.circuits.rules import CircuitRules, warm_up_minutes
from marl_rail.kinds.circuits.sim.rulebook import Circuits
from marl_rail.kinds.circuits.tables import read_operations
from marl_rail.kinds.circuits.views import summaries as views
from marl_rail.kinds.circuits.views.cycles import CycleLog, cycle_log_of, cycle_summary
from marl_rail.kinds.circuits.views.waits import CircuitWaitFinder
from marl_rail.planners.mcts.options import MCTSDefaults, MCTSOptions
from marl_rail.planners.policy import Policy
from marl_rail.railway.model import MINUTES_A_DAY, Railway
from marl_rail.render.recording import Period, Recording, record
from marl_rail.report.comparison import print_table
from marl_rail.report.measure import UNSOLVED, Measure, Summaries, Summary
from marl_rail.report.page import Part
from marl_rail.report.views.stays import CLOSE_UP, ShownEpisode
from marl_rail.sim.simulation import Simulation

DEFAULT_RULES = CircuitRules(headway=0, reward="delay")
VALIDATIONS = 32
VALIDATION_DAYS = 30
SHOWN_MINUTES = 48 * 60
WORTHWHILE = 0.1  # in a sweep, a further train must add this share of what the first one carries
TRIED_BEYOND = 2  # trains after the last worthwhile one
MAX_TRAINS = 100


class Waiting(Measure):
    """The minutes that all trains together wait in a day."""

    name = "waiting_per_day"
    field = "waiting_per_day"
    heading = "waiting per day"
    unit = "Minutes of waiting a day"
    axis_note = ""
    verdict_text = "{:.0f} minutes of waiting a day"

    def failure(self, railway: Railway) -> float:
        return max(UNSOLVED, float(len(railway.trains) * MINUTES_A_DAY))


class CircuitsKind(Kind):
    name = "circuits"
    rulebook = Circuits
    measure = Waiting()
    baselines = "first_come", "mcts", "random"
    close_up = CLOSE_UP
    can_be_mixed = False

    def read(self, request: Request) -> Railway:
        assert request.path
        request.refuse("circuits", "trains", "size", "timetable", "generate", "mirror", "either_way")
        return circuit_railway(read_operations(request.path, request.state), request.rules(DEFAULT_RULES), request.name)

    def validation(self, railway: Railway) -> Validation:
        rules = railway.rules.as_type(CircuitRules)
        rules = replace(rules, days=min(rules.days, VALIDATION_DAYS))
        return Validation(replace(railway, rules=rules), VALIDATIONS)

    def test_episodes(self, railway: Railway) -> int:
        return 4

    def tree_search(self, railway: Railway) -> MCTSDefaults:
        return MCTSDefaults(MCTSOptions(iterations=24, randomness=0.0, horizon=360, safety=True, persist=False))

    def keep(self, simulation: Simulation) -> CycleLog:
        return cycle_log_of(simulation, len(_plan(simulation.railway).circuits))

    def sum_up(self, railway: Railway, kept: Sequence[CycleLog]) -> Summary:
        return cycle_summary(railway.layout, _plan(railway).circuits, kept)

    def sweeper(self, railway: Railway, name: str, policy: Policy) -> Callable[[Judge], Sweep]:
        require_one_of("sweep", name, [circuit.name for circuit in _plan(railway).circuits])
        advice = "sweep with policy=first_come or mcts"
        require(policy.obs != "meet", f"a policy on obs=meet knows one number of trains; {advice}")
        return partial(_sweep, railway, name)

    def print_details(self, summaries: Summaries, sweep: Sweep | None) -> None:
        keys = "free", "mean", "interval", "p5", "p95", "per_day"
        rows = [
            [policy, circuit, *map(figures.get, keys)]
            for policy, summary in summaries.items()
            for circuit, figures in summary["cycles"].items()
        ]
        print_table(["policy", "circuit", "free cycle", "mean", "+- (95%)", "5%", "95%", "a day"], rows)
        print()
        if sweep:
            table = views.sweep_table(sweep)
            print_table(table.header, table.rows)
            print(table.note)

    def comparison_views(self, folder: Path, summaries: Summaries, sweep: Sweep | None) -> list[Part]:
        from marl_rail.formats.tables.workbooks import write_workbook  # openpyxl is slow to import

        cycle_table = views.cycle_table(summaries)
        sheets = [cycle_table, views.utilisation_table(summaries), views.waiting_table(summaries)]
        parts: list[Part] = [cycle_table, *views.summary_charts(summaries)]
        if sweep:
            sheets.append(views.sweep_table(sweep))
            parts += [views.sweep_table(sweep), views.sweep_chart(sweep)]
        write_workbook(folder / "operations.xlsx", {sheet.title: [sheet.header, *sheet.rows] for sheet in sheets})
        return parts

    def episode_views(self, episode: ShownEpisode, replay: list[Part]) -> list[Part]:
        simulation = episode.simulation
        return [*views.train_graphs(simulation, _plan(simulation.railway), episode.stays, episode.period), *replay]

    def shown_period(self, railway: Railway, start: int, end: int) -> Period:
        start = warm_up_minutes(railway) if end > warm_up_minutes(railway) else 0
        return start, max(start + 1, min(end, start + SHOWN_MINUTES))

    def record(self, simulation: Simulation) -> Recording:
        return record(simulation, partial(self.shown_period, simulation.railway), CircuitWaitFinder)


def _plan(railway: Railway) -> FreightPlan:
    plan: FreightPlan = railway.operations
    return plan


def _sweep(railway: Railway, name: str, judge: Judge) -> Sweep:
    """Run one circuit with more and more trains, until further ones no longer help or fit."""
    present = next(circuit.trains for circuit in _plan(railway).circuits if circuit.name == name)
    rows: list[dict[str, Any]] = []
    enough = None
    for trains in range(1, MAX_TRAINS + 1):
        plan = _with_trains(_plan(railway), name, trains)
        if overfull(plan) or (enough and trains > max(present, enough + TRIED_BEYOND)):
            break
        changed = circuit_railway(plan, railway.rules, railway.name)
        try:
            summary = judge(changed, f"{trains} trains")
        except InputError:
            if not rows:
                raise
            break  # no start was found for so many
        cycles = summary["cycles"][name]["per_day"]
        if rows and not enough and cycles - rows[-1]["cycles_per_day"] < WORTHWHILE * rows[0]["cycles_per_day"]:
            enough = trains - 1
        all_cycles = sum(figures["per_day"] for figures in summary["cycles"].values())
        rows.append(
            {
                "trains": trains,
                "cycles_per_day": cycles,
                "cycle_minutes": summary["cycle_minutes"][name],
                "other_cycles_per_day": all_cycles - cycles,
                "waiting_per_day": summary["waiting_per_day"],
            }
        )
    return {"circuit": name, "enough_trains": enough, "rows": rows}


def _with_trains(plan: FreightPlan, name: str, trains: int) -> FreightPlan:
    """Return the plan with so many trains on one circuit, and with no given positions."""
    circuits = tuple(
        replace(circuit, trains=trains if circuit.name == name else circuit.trains, positions=())
        for circuit in plan.circuits
    )
    return replace(plan, circuits=circuits)


KIND = CircuitsKind()
