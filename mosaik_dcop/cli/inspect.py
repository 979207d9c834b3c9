"""`mosaik-dcop inspect`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mosaik_dcop.cli.options import SetOption, parse_settings
from mosaik_dcop.cli.terminal import print_table
from mosaik_dcop.errors import first_few
from mosaik_dcop.readers.bundled import bundled

if TYPE_CHECKING:
    from mosaik_dcop.plant.backends.interface import Backend
    from mosaik_dcop.plant.plant import Plant
    from mosaik_dcop.protocol import GridModel, Observation
    from mosaik_dcop.simulation.scenario import Scenario

_LISTED = 12


def inspect(
    target: Annotated[
        str,
        typer.Argument(
            metavar="GRID_OR_SCENARIO", help="As in a scenario's `grid`, or a scenario."
        ),
    ],
    settings: SetOption = None,
) -> None:
    """Check a grid or a scenario, and show what the agents would work with."""
    from mosaik_dcop.simulation.scenario import load_scenario

    suffix = Path(target).suffix.lower()
    is_named = not suffix and ":" not in target and not Path(target).is_dir()
    is_scenario = suffix in (".yaml", ".yml") or target in bundled(".yaml") or is_named
    scenario = load_scenario(target if is_scenario else {"grid": target}, parse_settings(settings))

    from mosaik_dcop.controller.controller import Controller
    from mosaik_dcop.results.wording import counted
    from mosaik_dcop.simulation.runner import blaming, build_plant, load_grid

    backend = load_grid(scenario)
    of_storm = f" with the storm of seed {scenario.seed}" * bool(scenario.storm)
    scenario = scenario.with_storm_drawn(backend)
    plant = build_plant(scenario, backend)
    with blaming(scenario):
        Controller(plant.model, scenario.controller)
        recovery = _recovery_rows(scenario, plant, backend)
    healthy = plant.observe()
    _print_elements(plant.model, scenario.grid, recovery)
    _print_sources(plant.model, healthy)
    _print_power_flow(plant.model, healthy)
    if is_scenario:
        print(
            f"The scenario is valid: {scenario.steps} steps of {scenario.step:g} s, "
            f"{counted(len(scenario.events), 'event')}{of_storm}, "
            f"method {scenario.controller.method}."
        )


def _recovery_rows(
    scenario: "Scenario", plant: "Plant", backend: "Backend"
) -> list[tuple[str, str]]:
    from mosaik_dcop.simulation.failures import list_failures

    gear, rates, rows = plant.switchgear, scenario.failures, []
    if scenario.switching:
        rows += [("breakers", f"{gear.is_breaker.sum()}"), ("remote", f"{gear.is_remote.sum()}")]
    if scenario.crews:
        rows.append(("crews", f"{len(scenario.crews)}"))
    if rates and (failures := list_failures(rates, plant.grid, backend.exposure().line_length_km)):
        per_year = sum(each.per_year for each in failures)
        rows.append(("failures", f"{len(failures)} possible, {per_year:.3g} a year"))
    return rows


def _print_elements(model: "GridModel", title: str, more: list[tuple[str, str]]) -> None:
    import numpy as np

    branches, switches = model.branches, model.switches
    counts = Counter(
        row[0]
        for row in set(zip(branches.table, branches.index, strict=True))
        if row[0] != "switch"
    )
    counts += Counter(model.infeeds.table) + Counter(model.controls.table if model.controls else ())
    zone_sizes = np.bincount(model.zones())
    conducting = model.conducting(switches.normally_closed)
    loops = conducting.sum() - len(model.buses) + model.parts(conducting).max() + 1
    is_line = np.array(branches.table) == "line"
    is_every_line = "line" in switches.table or bool(
        switches.by_name and np.isin(np.flatnonzero(is_line), switches.branch).all()
    )
    ties = [
        switches.label(k)
        + f" on {branches.label(switches.branch[k])}"
        * (switches.table[k] != branches.table[switches.branch[k]] and not switches.by_name)
        for k in np.flatnonzero(~switches.normally_closed).tolist()
    ]
    levels = ", ".join(f"{kv:g}" for kv in sorted(set(model.buses.vn_kv), reverse=True))
    rows = [
        ("bus", f"{model.buses.table.count('bus')} at {levels} kV"),
        *sorted(counts.items()),
        ("load", len(model.loads)),
        ("switches", f"{len(switches)}" + " (every line is one)" * is_every_line),
        ("zones", f"{len(zone_sizes)}; buses in the largest: {zone_sizes.max()}"),
        (
            "ties",
            f"{len(ties)}"
            + ": " * bool(ties)
            + ", ".join(ties[:_LISTED])
            + ", ..." * (len(ties) > _LISTED),
        ),
        ("closed loops", int(loops)),
    ]
    if phases := model.phases:
        by_count = np.bincount(phases.at_bus.sum(axis=1), minlength=4)
        rows.insert(
            1, ("phases", "{3} buses with three, {2} with two, {1} with one".format(*by_count))
        )
        if len(idle := np.flatnonzero(~phases.can_feed.any(axis=1))):
            labels = first_few([branches.label(k) for k in idle], _LISTED)
            rows.append(("too few phases", f"{labels}: neither side could be fed through it"))
    print_table(title, ("", ""), [*rows, *more])


def _print_sources(model: "GridModel", healthy: "Observation") -> None:
    from mosaik_dcop.protocol import Mode

    rows = [
        (
            s.name,
            (model.buses.name if model.buses.by_name else model.buses.index)[s.bus],
            "external" if s.external else s.p_max_mw,
            Mode(mode).name.lower(),
            mva.real,
            mva.imag,
        )
        for s, mode, mva in zip(
            model.sources, healthy.plan.source_mode, healthy.flow.source_mva, strict=True
        )
    ]
    print_table("Sources", ("name", "bus", "rating MW", "normally", "MW", "Mvar"), rows)


def _print_power_flow(model: "GridModel", healthy: "Observation") -> None:
    import numpy as np

    from mosaik_dcop.protocol import ViolationKind, worst_phase

    def place(kind: ViolationKind, bus: int) -> str:
        phase = worst_phase(model, flow, kind, bus)
        return model.buses.label(bus) + f", phase {phase}" * bool(phase)

    flow = healthy.flow
    rows: list[tuple[str, object]] = [
        ("demand", f"{healthy.conditions.load_mva.real.sum():.4g} MW"),
        ("infeed", f"{flow.infeed_mva.real.sum():.4g} MW"),
        ("dark buses", int((flow.bus_island < 0).sum())),
    ]
    if not np.isnan(flow.vm_pu).all():
        lowest_pu, highest_pu = flow.vm_range_pu()
        low, high = np.nanargmin(lowest_pu), np.nanargmax(highest_pu)
        rows += [
            ("losses", f"{np.nansum((flow.branch_from_mva + flow.branch_to_mva).real):.4g} MW"),
            ("lowest voltage", f"{lowest_pu[low]:.4f} pu at {place('undervoltage', int(low))}"),
            ("highest voltage", f"{highest_pu[high]:.4f} pu at {place('overvoltage', int(high))}"),
        ]
    if flow.unbalance_percent is not None and not np.isnan(flow.unbalance_percent).all():
        bus = int(np.nanargmax(flow.unbalance_percent))
        rows.append(
            (
                "highest unbalance",
                f"{flow.unbalance_percent[bus]:.2f} % at {model.buses.label(bus)}",
            )
        )
    if np.nansum(flow.branch_loading_percent) > 0:
        worst = int(np.nanargmax(flow.branch_loading_percent))
        rows.append(
            (
                "highest loading",
                f"{flow.branch_loading_percent[worst]:.1f} % on {model.branches.label(worst)}",
            )
        )
    worst_of_kind = {each.kind: each for each in reversed(healthy.violations)}
    rows += [
        ("tolerated" if each.tolerated else "violation", each) for each in worst_of_kind.values()
    ]
    print_table("Healthy power flow", ("", ""), rows)
