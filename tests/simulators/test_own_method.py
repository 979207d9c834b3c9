"""A user's control method, by class and by entry point."""

from dataclasses import replace

import pytest

from mosaik_dcop import InputError, Method, Proposal, add_controller, register_method
from tests.simulators.worlds import Setup, small_net


class CloseTie(Method):
    def propose(self, situation):
        plan = situation.observation.plan
        plan.switch_closed[self.settings.options["tie"]] = True
        yield Proposal(plan)


def served_after_a_fault(name):
    setup = Setup(net=small_net(tie=True))
    with setup.world:
        options = {} if name == "none" else {"tie": 4}
        add_controller(setup.world, setup.grid, {"method": name, "options": options})
        setup.send("Line-1", "fault", [True, False])
        setup.watch("Load-3", "served")
        return setup.run(2)["Load-3", "served"]


@pytest.fixture
def install(tmp_path, monkeypatch):
    def as_a_package(target):
        (folder := tmp_path / "my_method-1.0.dist-info").mkdir()
        (folder / "METADATA").write_text("Name: my-method\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text(f"[mosaik_dcop.methods]\ninstalled = {target}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return as_a_package


def test_a_registered_class_controls_the_grid():
    register_method("close-tie", CloseTie)
    assert served_after_a_fault("close-tie") == [1, 1]
    assert served_after_a_fault("none") == [0, 1]


def test_an_entry_point_controls_the_grid(install):
    install(f"{__name__}:CloseTie")
    assert served_after_a_fault("installed") == [1, 1]


@pytest.mark.parametrize(
    ("target", "message"),
    [("not_there:Mine", "cannot load not_there:Mine"), ("json:loads", "not a subclass of")],
)
def test_a_broken_entry_point_is_named(install, target, message):
    install(target)
    with pytest.raises(InputError, match=f"method 'installed'.*{message}"):
        served_after_a_fault("installed")


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(InputError, match="is a built-in method"):
        register_method("islanding", CloseTie)


def test_edits_in_place_never_reach_the_grid():
    class Scribbler(Method):
        def propose(self, situation):
            situation.observation.plan.switch_closed[:] = True
            situation.model.normal.load_share[:] = self.model.normal.load_share[:] = 0
            yield Proposal(None)

    register_method("scribbler", Scribbler)
    assert served_after_a_fault("scribbler") == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"switch_closed": [True] * 4}, r"switch_closed has the shape \(4,\), not \(5,\)"),
        ({"load_share": [1, 1, 1.5, 1]}, r"load_share\[2\] is 1.5, not from 0 to 1"),
        ({"source_mode": [3]}, r"source_mode\[0\] is 3, not 0, 1 or 2"),
        (None, r"yield Proposal\(plan\), not"),
    ],
)
def test_a_malformed_plan_names_the_method_and_the_entry(change, message):
    class Careless(Method):
        def propose(self, situation):
            plan = situation.observation.plan
            yield Proposal(replace(plan, **change)) if change else plan

    register_method("careless", Careless)
    with pytest.raises(InputError, match=f"method 'careless' at 0 s: {message}"):
        served_after_a_fault("careless")
