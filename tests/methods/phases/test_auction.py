"""The phase auction, against every choice of loads in plain OpenDSS."""

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from mosaik_dcop.agents import Links
from mosaik_dcop.controller.method import Proposal, Situation
from mosaik_dcop.methods.phases.rounds import fitted_to_phases
from mosaik_dcop.protocol import Mode
from tests.methods.privacy import decide, whose_inputs_differ
from tests.plant.backends.opendss.feeders import (
    drawn_kva,
    plain,
    plant_on,
    replayed,
    run,
    script,
    served,
)
from tests.plant.nets import fault

UNIT = {"name": "unit", "bus": "mid", "p_max_mw": 0.96, "q_max_mvar": 0.72}
PHASE_KVA = 400
NO_GRID = {"events": [fault(ext_grid=0)], "sources": [UNIT], "limits": {"vm_max_pu": 1.06}}
CONNECTIONS = ("1 kv=7.2", "1 kv=7.2", "2 kv=7.2", "3 kv=7.2", "1.2 kv=12.47 conn=delta")


def feeder(loads_kw, connections):
    """Three sites in a row. The unit is at the first, and the loads at the others."""
    loads = "".join(
        f"\nnew load.{k} phases=1 bus1={('near', 'far')[k % 2]}.{to} kw={kw} pf=0.93 vminpu=0.7"
        for k, (kw, to) in enumerate(zip(loads_kw, connections, strict=True))
    )
    return script(f"""edit load.mid kw=0
        new line.one bus1=mid bus2=a switch=yes
        new line.a bus1=a bus2=near linecode=three length=2 units=km
        new line.two bus1=near bus2=b switch=yes
        new line.b bus1=b bus2=far linecode=three length=5 units=km{loads}""")


def holds(circuit):
    made_kva = -drawn_kva(circuit, "vsource.unit")
    return (
        abs(made_kva).max() <= PHASE_KVA
        and made_kva.sum().real <= 960
        and min(v for v in circuit.AllBusVmagPu if v > 0.1) >= 0.95
    )


@pytest.mark.parametrize("seed", range(8))
def test_it_serves_about_as_much_as_the_best_of_all_choices(seed, tmp_path):
    rng = np.random.default_rng(seed)
    loads_kw, priority = rng.integers(60, 260, 8), rng.choice([1, 1, 3], 8)
    text = feeder(loads_kw, rng.choice(CONNECTIONS, 8))
    loads = [{"load": k, "priority": int(each)} for k, each in enumerate(priority)]
    results = run(tmp_path, text, loads=loads, **NO_GRID)
    assert holds(replayed(results, text))
    worth = loads_kw * priority
    circuit = plain(
        text,
        "disable vsource.source\nnew vsource.unit bus1=mid basekv=12.47 r1=0 r0=0 x1=1e-4 x0=1e-4"
        "\nset tolerance=1e-7\nsolve",
    )
    for is_on in sorted(itertools.product((0, 1), repeat=8), key=lambda each: -(worth @ each)):
        for k, kw in enumerate(loads_kw * is_on):
            circuit.Loads.Name = str(k)
            circuit.Loads.kW = kw
        circuit.Solution.Solve()
        if circuit.Solution.Converged and holds(circuit):
            break
    ours = sum(worth[int(name)] for name in served(results) - {"mid"})
    assert 0.97 * (worth @ is_on) <= ours <= worth @ is_on < worth.sum()


@pytest.mark.parametrize("secret", ["priority", "meter"])
def test_a_sites_data_reaches_the_others_only_by_messages(secret):
    text = feeder([200, 180, 150, 120], CONNECTIONS[:1] * 4)

    def plant(priority):
        return plant_on(text, loads=[{"load": 1, "priority": priority}], **NO_GRID)

    def misread(seen):
        is_far = np.array(plant(2).model.buses.name) == "far"
        voltage_pu = seen.flow.phase_voltage_pu * (1 - 1e-4 * is_far[:, None])
        return replace(seen, flow=replace(seen.flow, phase_voltage_pu=voltage_pu))

    # `partitioning` is central, so the auction's are the only agents.
    inputs, verdicts = decide(plant(2), {"method": "partitioning"})
    if secret == "meter":
        verdicts = list(map(misread, verdicts))
    others, _ = decide(
        plant(2 + 0.01 * (secret == "priority")), {"method": "partitioning"}, verdicts
    )
    assert len(inputs[-1]) >= 3
    assert whose_inputs_differ(inputs, others) == {"bus b"}


def test_its_messages_are_counted_and_its_agents_can_run_in_processes(tmp_path):
    text = feeder([200, 180, 150, 120, 90], CONNECTIONS[:1] * 4 + CONNECTIONS[2:3])
    one, two = (
        run(tmp_path, text, controller=keys, **NO_GRID).decisions.drop(columns="seconds")
        for keys in ({}, {"processes": 2})
    )
    auction = one[one.note.str.contains("phase auction")]
    assert auction.applied.any()
    assert (auction.messages > 0).all()
    assert (auction.decided_by == "agents").all()
    assert one.equals(two)


def test_it_goes_on_after_a_plan_that_has_no_power_flow(monkeypatch):
    text = feeder([200, 180, 150, 120], CONNECTIONS[:1] * 4) + "new capacitor.c bus1=far kvar=30"
    plant, lost = plant_on(text, **NO_GRID), []
    observe = plant.observe

    def first_auction_diverges(plan=None):
        seen = observe(plan)
        if np.isnan(seen.plan.control_pos).all() or lost:
            return seen
        lost.append(plan)
        flow = replace(seen.flow, vm_pu=seen.flow.vm_pu * np.nan, diverged=(1,))
        return replace(seen, flow=flow)

    monkeypatch.setattr(plant, "observe", first_auction_diverges)
    verdicts = decide(plant, {"method": "islanding"})[1]
    after = next(k for k, seen in enumerate(verdicts) if seen.flow.diverged) + 1
    assert any(seen.accepted and seen.flow.load_mva.real.sum() > 0.3 for seen in verdicts[after:])


def test_the_larger_unit_takes_over_where_the_smaller_cannot_bear_the_unbalance():
    units = [{"bus": "top", "p_max_mw": 0.15}, UNIT]
    plant = plant_on(feeder([300], CONNECTIONS[:1]), **NO_GRID | {"sources": units})
    modes = np.array([Mode.OFF, Mode.FORMING, Mode.FOLLOWING], np.int8)
    small_one_leads = Proposal(replace(plant.model.normal, source_mode=modes))
    everywhere, served_mw = np.ones(len(plant.model.buses), bool), []
    situation = Situation(plant.model, plant.observe(), everywhere, Links(), 0.0)
    proposals = fitted_to_phases(situation, (each for each in [small_one_leads]))
    with suppress(StopIteration):
        plan = next(proposals).plan
        while plan:
            seen = plant.observe(plan)
            served_mw.append(seen.accepted * seen.flow.load_mva.real.sum())
            plan = proposals.send(seen).plan
    assert served_mw[0] == 0
    assert max(served_mw) == pytest.approx(0.3, abs=1e-4)
