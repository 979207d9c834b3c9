"""A feeder wherever a pandapower net can go, and what is said when it cannot be used."""

import gc
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mosaik
import numpy as np
import pytest
from dss import dss

import mosaik_dcop
from mosaik_dcop import InputError, Method, Proposal
from mosaik_dcop.plant.backends.opendss import engine
from tests.plant.backends.opendss.feeders import (
    backend,
    live_pu,
    plain,
    plant_on,
    recorded_pu,
    replayed,
    run,
    script,
    served,
)
from tests.plant.backends.opendss.test_switching import HOME, NO_GRID, REGULATED, houses
from tests.plant.nets import fault

VALLEY = Path(__file__).parents[4] / "scenarios" / "valley.dss"
UNEVEN = script(houses("mid", [300], [100], [50]))


def test_the_bundled_storm_keeps_the_clinic_on_and_replays():
    results = mosaik_dcop.run("valley-storm")
    text = VALLEY.read_text()
    assert not (results.violations["round"] == 0).any()
    for step in (0, 4, 10, 19):
        nodes = live_pu(replayed(results, text, step))
        assert 0.95 <= min(nodes.values()) <= max(nodes.values()) <= 1.05
        assert results.steps.vm_min_pu[step] == pytest.approx(min(nodes.values()), abs=1e-5)
        assert "clinic" in served(results, step)


def test_a_result_folder_opens_with_the_users_files_gone(tmp_path):
    (files := tmp_path / "My Feeder").mkdir()
    (files / "Loads.DSS").write_text("new loadshape.s npts=2 interval=12 mult=(file=day.csv)")
    (files / "day.csv").write_text("0.5\n0.8\n")
    (files / "xy.csv").write_text("head,0,0\ntop,1,0\nmid,5,2\n")
    (files / "Master.dss").write_text(
        script("redirect .\\loads.dss\nedit load.mid daily=s") + "buscoords xy.csv"
    )
    keys = {"duration": "30min", "sources": [{"bus": "mid", "p_max_mw": 1}], **NO_GRID}
    first = mosaik_dcop.run({"grid": f"{tmp_path}/my feeder\\MASTER.DSS", **keys}, tmp_path / "run")
    commands = first.opendss_at(first.times[1])
    shutil.rmtree(files)
    results = mosaik_dcop.load_results(tmp_path / "run")
    assert results.opendss_at(results.times[1]) == commands
    assert results.steps.served_mw.tolist() == pytest.approx([0.48, 0.48], abs=1e-4)
    assert results._record.grid.coordinates()[0].tolist() == [0, 1, 5 + 2j]
    assert "phase a" in results.report().read_text().lower()
    with pytest.raises(InputError, match="use opendss_at"):
        results.net_at(results.times[0])


def test_the_commands_run_on_a_feeder(cli, tmp_path):
    (tmp_path / "feeder.dss").write_text(script(REGULATED))
    (tmp_path / "case.yaml").write_text(
        "grid: feeder.dss\nduration: 30min\nlimits: {vm_max_pu: 1.06}\n"
        "storm: {at: 15min, lasts: 1min, probability_per_km: 0.2, repair_after: 1h}\n"
        "events: [{at: 15min, fault: {line: SPUR}}]"
    )
    status, out, _ = cli("inspect", "case.yaml")
    assert (status, "1: switch tie" in out) == (0, True)
    assert cli("compare", "case.yaml", "--out", "compared")[0] == 0
    assert cli("sweep", "case.yaml", "--runs", "3", "--workers", "1", "--out", "swept")[0] == 0
    assert len(mosaik_dcop.load_sweep("swept").runs) == 3


def test_fuel_and_frequency_work_on_a_feeder(tmp_path):
    unit = {"name": "unit", "bus": "mid", "p_max_mw": 2.5, "q_max_mvar": 1.5, "fuel_mwh": 0.6}
    keys = NO_GRID | {"sources": [unit], "duration": "90min"}
    results = run(tmp_path, UNEVEN, **keys)
    made = results.sources[results.sources.name == "unit"]
    assert made.stored_mwh.tolist() == pytest.approx(0.6 - made.p_mw.cumsum() / 4, abs=1e-6)
    assert made.p_mw.iloc[1] > 1 > made.p_mw.iloc[-1]
    assert 55 < results.islands.f_min_hz.min() < 59.9


def test_dispatch_runs_the_cheaper_unit_up_to_its_rating(tmp_path):
    sources = [
        {"ext_grid": 0, "cost": {"c1": 80}},
        {"name": "unit", "bus": "mid", "p_max_mw": 0.4, "cost": {"c1": 20}},
    ]
    results = run(tmp_path, UNEVEN, "dispatch", sources=sources)
    assert results.sources.p_mw.iloc[-1] == pytest.approx(0.4, abs=1e-3)
    replayed(results, UNEVEN)


def test_a_users_own_method_sets_a_tap(tmp_path):
    class Taps(Method):
        def is_due(self, observation):
            return True

        def propose(self, situation):
            plan = situation.observation.plan
            plan.control_pos[:] = self.settings.options["tap"]
            yield Proposal(plan)

    mosaik_dcop.register_method("taps-of-a-feeder", Taps)

    def with_tap(tap):
        controller = {"method": "taps-of-a-feeder", "options": {"tap": tap}}
        return run(tmp_path, script(REGULATED), controller=controller, limits={"vm_max_pu": 1.06})

    nodes = live_pu(replayed(with_tap(-4), script(REGULATED)))
    assert nodes["upper.1"] / nodes["far.1"] == pytest.approx(1 - 4 * 0.00625, abs=1e-4)
    with pytest.raises(InputError, match="goes from -16 to 16"):
        with_tap(17)


def test_a_users_world_sends_power_and_reads_each_phase(tmp_path):
    (tmp_path / "feeder.dss").write_text(UNEVEN)
    simulators = {
        "Grid": {"python": "mosaik_dcop.simulators:GridSimulator"},
        "In": {"python": "mosaik.basic_simulators:InputSimulator"},
        "Out": {"python": "mosaik.basic_simulators:OutputSimulator"},
    }
    with mosaik.World(simulators, skip_greetings=True) as world:
        grid = world.start("Grid", step_size=900).Grid(grid=str(tmp_path / "feeder.dss"))
        mosaik_dcop.add_controller(world, grid)
        mosaik_dcop.add_recorder(world, grid, tmp_path / "run")
        named = {(each.type, each.extra_info["name"]): each for each in grid.children}
        bus, line = named["Bus", "mid"], named["Line", "trunk"]
        load = world.start("In", step_size=900).Constant(constant=0.3)
        world.connect(load, bus, ("value", "P_load[MW]"))
        meter = (output := world.start("Out")).Dict()
        world.connect(bus, meter, "Vm_a[pu]", "Vm_c[pu]", "unbalance[%]")
        world.connect(line, meter, "I_a[kA]")
        world.run(until=1800, print_progress=False)
        read = {key: sum(each.values()) for key, each in output.get_dict(meter.eid)[900].items()}
    circuit = plain(UNEVEN + "new load.sent bus1=mid kv=12.47 kw=300 kvar=0")
    nodes = live_pu(circuit)
    assert (read["Vm_a[pu]"], read["Vm_c[pu]"]) == pytest.approx((nodes["mid.1"], nodes["mid.3"]))
    circuit.SetActiveElement("line.trunk")
    assert read["I_a[kA]"] == pytest.approx(circuit.ActiveCktElement.CurrentsMagAng[0] / 1e3, 1e-5)
    results = mosaik_dcop.load_results(tmp_path / "run")
    assert recorded_pu(results, results.times[1])["mid.1"] == read["Vm_a[pu]"]
    replayed(results, UNEVEN)


def test_plants_side_by_side_leave_each_other_and_the_users_circuit_alone():
    before = live_pu(plain(script(REGULATED)))
    light, heavy = plant_on(script()), plant_on(UNEVEN)
    for step, scaling in enumerate([0.5, 2, 1], 1):
        for plant in (light, heavy):
            plant.inputs.sent("load", "scaling")[:] = scaling
            plant.begin_step(900 * step)
        found_pu = [plant.observe().flow.phase_vm_pu.ravel() for plant in (light, heavy)]
    assert live_pu(dss.ActiveCircuit) == before
    for text, vm_pu in zip((script(), UNEVEN), found_pu, strict=True):
        assert vm_pu == pytest.approx(np.array(plain(text).AllBusVmagPu), abs=1e-5)


def test_runs_one_after_another_share_their_engines(tmp_path):
    run(tmp_path, UNEVEN, **NO_GRID)
    gc.collect()
    engines = len(engine._POOL)
    for _ in range(5):
        run(tmp_path, UNEVEN, **NO_GRID)
    assert len(engine._POOL) == engines


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new load.x bus1=mid kww=5", "line 10: .*kww"),
        ("new line.x bus1=mid bus2=y linecode=none_such", "line 10: OpenDSS says: .*none_such"),
        ("new load.x bus1=mid kv=12.47 kw=9e5 vminpu=0 vlowpu=0\nsolve", "line 11: .*not converge"),
        ("new line.x phases=1 bus1=mid.1 bus2=y.5", r"line 10: node y\.5 is live"),
    ],
)
def test_a_faulty_circuit_is_refused_with_its_file_and_line(line, cause):
    with pytest.raises(InputError, match=rf"feeder\.dss, {cause}"):
        backend(script(line))


def test_a_missing_master_file_and_an_unknown_name_get_a_hint(tmp_path):
    with pytest.raises(InputError, match=r"trunc.*trunk"):
        run(tmp_path, script(), events=[fault(line="trunc")])
    with pytest.raises(InputError, match=r"no file .*feder\.dss.*feeder\.dss"):
        mosaik_dcop.run({"grid": str(tmp_path / "feder.dss")})


def test_without_the_extra_the_message_says_how_to_install_it():
    code = "import sys; sys.modules['dss'] = None; from mosaik_dcop.cli import main; main()"
    words = [sys.executable, "-c", code, "inspect", "valley-storm"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 2
    assert 'pip install ".[opendss]"' in " ".join(done.stderr.split())


def test_the_story_has_no_note_of_a_fallback_that_was_only_tried(tmp_path):
    results = run(tmp_path, script(HOME), sources=[{"storage": "wall"}], **NO_GRID)
    tried = results.decisions.query("origin == 'fallback' and not applied")
    assert len(tried)
    assert not set(tried.note) & set(results.timeline.text)


def test_a_switch_carries_its_current_again_in_an_engine_that_was_compiled_anew():
    plant = plant_on(script(REGULATED))
    normal = plant.model.normal
    plant.observe(replace(normal, switch_closed=np.array([1, 0, 0, 1], bool)))
    for each in engine._POOL:  # as when another plant takes it over
        each.holder = lambda: None
    flow = plant.observe(replace(normal, load_share=np.array([0.5, 1]))).flow
    fuse = plant.model.branches.name.index("fuse")
    assert flow.branch_from_mva[fuse].real == pytest.approx(0.3, abs=0.01)
