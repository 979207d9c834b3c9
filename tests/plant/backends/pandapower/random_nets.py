"""Small nets drawn from all of pandapower's elements, controllers and options."""

import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.controller.DERController.QModels import QModelQVCurve

from tests.plant.nets import empty_net

HIGH, MAIN, TERTIARY, LOW = 50, 7, 60, 61
FEEDER = [MAIN, 3, 11, 4, 20, 5]
"""Line k joins the buses k and k + 1 of this list, and has a switch at each end."""


def base_net(random):
    net = empty_net(sn_mva=float(random.choice([1, 100])))
    pp.create_buses(net, 1 + len(FEEDER), [110] + [20] * len(FEEDER), index=[HIGH, *FEEDER])
    pp.create_ext_grid(net, HIGH, vm_pu=1.01, va_degree=10)
    pp.create_transformer(net, HIGH, MAIN, "25 MVA 110/20 kV", tap_pos=random.integers(-3, 4))
    net.trafo["tap_side"] = random.choice(["hv", "lv"])
    lengths_km = random.uniform(1, 3, len(FEEDER) - 1)
    pp.create_lines_from_parameters(net, FEEDER[:-1], FEEDER[1:], lengths_km, 0.3, 0.3, 200, 0.4)
    for ends in (FEEDER[:-1], FEEDER[1:]):
        pp.create_switches(net, ends, net.line.index, "l")
    count = len(FEEDER) - 1
    pp.create_loads(net, FEEDER[1:], random.uniform(0.5, 1.5, count), random.uniform(0, 0.5, count))
    return net


def somewhere(random):
    return int(random.choice(FEEDER[1:]))


def stub(net, random, vn_kv=20):
    """A new bus at the end of a line of its own, so that nothing else holds its voltage."""
    bus = pp.create_bus(net, vn_kv)
    pp.create_line_from_parameters(net, somewhere(random), bus, 2, 0.3, 0.4, 10, 0.4)
    return bus


def infeeds(net, random):
    limits = {"min_q_mvar": -0.1, "max_q_mvar": 0.1, "max_p_mw": 0.6}
    pp.create_sgen(net, somewhere(random), random.random(), 0.3, scaling=0.8, **limits)
    pp.create_storage(net, somewhere(random), random.uniform(-0.3, 0.3), 1, 0.05)


def gen(net, random):
    limits = {"min_q_mvar": -0.4, "max_q_mvar": 0.4, "max_p_mw": 0.9, "min_p_mw": 0}
    pp.create_gen(net, stub(net, random), 1.0, 0.99, scaling=0.7, slack_weight=0.5, **limits)


def capability_curve(net, random):
    curve = {"id_q_capability_characteristic": 0, "reactive_capability_curve": True}
    pp.create_gen(net, stub(net, random), 0.5, 1.02, curve_style="straightLineYValues", **curve)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 1], "q_min_mvar": -0.3, "q_max_mvar": [0.5, 0.1]}
    )
    control.create_q_capability_characteristics_object(net)


def second_grid(net, random):
    angle = net.ext_grid.va_degree[0] - 0.5 - net.trafo.shift_degree[0]
    pp.create_ext_grid(net, stub(net, random), 1.0, angle, slack_weight=2)


def motor(net, random):
    pp.create_motor(net, somewhere(random), 0.4, 0.85, 92, 80, scaling=random.uniform(0.5, 1))


def wards(net, random):
    pp.create_ward(net, somewhere(random), 0.1, 0.05, 0.2, -0.1)
    pp.create_xward(net, stub(net, random), 0.1, 0.05, 0.1, 0.1, 2, 30, 1.0)


def shunt(net, random):
    pp.create_shunt(net, somewhere(random), -0.2, 0.01, vn_kv=21, step=2, max_step=3)


def tabular_shunt(net, random):
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    index = pp.create_shunt(net, somewhere(random), -0.1, step=2, max_step=3, **table)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": range(4), "q_mvar": [0, -0.3, -0.9, -1], "p_mw": 0.02}
    )
    if random.random() < 0.5:
        control.DiscreteShuntController(net, index, 1.0, tol=0.02)


def three_windings(net, random):
    pp.create_buses(net, 2, [20, 10], index=[TERTIARY, LOW])
    index = pp.create_transformer3w(
        net, HIGH, TERTIARY, LOW, "63/25/38 MVA 110/20/10 kV", tap_pos=2
    )
    net.trafo3w["tap_at_star_point"] = random.random() < 0.5
    pp.create_loads(net, [TERTIARY, LOW], 5, 2)
    if random.random() < 0.5:
        control.DiscreteTapControl(net, index, 1.0, 1.02, side="mv", element="trafo3w")


def couplers(net, random):
    for z_ohm in (0, 0.2):
        bus = pp.create_bus(net, 20)
        pp.create_switch(net, somewhere(random), bus, "b", z_ohm=z_ohm)
        pp.create_load(net, bus, 0.2, 0.1)


def impedance(net, random):
    bus = pp.create_bus(net, 20)
    pp.create_impedance(net, somewhere(random), bus, 0.01, 0.03, 10, 0.02, 0.03, bf_pu=0.001)
    pp.create_load(net, bus, 0.3, 0.1)


def unbalanced_load(net, random):
    pp.create_asymmetric_load(net, stub(net, random), 0.1, 0.2, 0.0, 0.05)


def dependent_loads(net, random):
    for column in ("const_z_p_percent", "const_z_q_percent", "const_i_p_percent"):
        net.load[column] = random.choice([0.0, 20.0, 50.0], len(net.load))


def dc_line(net, random):
    pp.create_dcline(net, stub(net, random), stub(net, random), 0.4, 2, 0.01, 0.99, 0.99)


def svc(net, random):
    pp.create_svc(net, stub(net, random), 100, -1000, 0.98, 120)


def ssc(net, random):
    pp.create_ssc(net, stub(net, random), 0, 5, 0.99)


def tcsc(net, random):
    bus = pp.create_bus(net, 20)
    pp.create_tcsc(net, stub(net, random), bus, 1, -10, 0, 140, controllable=False)
    pp.create_load(net, bus, 0.2)


def converter_island(net, random):
    dc_buses = [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *dc_buses, 5, 0.1, 1)
    island = pp.create_buses(net, 2, 20)
    pp.create_line_from_parameters(net, *island, 1, 0.3, 0.3, 10, 0.4)
    pp.create_load(net, island[1], 0.5, 0.1)
    rectifier = {"control_mode_ac": "q_mvar", "control_value_ac": 0, "control_mode_dc": "vm_pu"}
    pp.create_vsc(net, stub(net, random), dc_buses[0], 0.1, 1, 0.1, **rectifier, control_value_dc=1)
    pp.create_vsc(net, island[0], dc_buses[1], 0.1, 1, 0.1, 0, "slack", 1.0, "p_mw", 0)


def stacked_converters(net, random):
    poles = [[pp.create_bus_dc(net, 30) for _ in range(2)] for _ in range(2)]
    for ends in zip(*poles, strict=True):
        pp.create_line_dc_from_parameters(net, *ends, 5, 0.1, 1)
    modes = {"control_mode_ac": "q_mvar", "control_value_ac": 0}
    for bus, dc_buses, mode, value in (
        (stub(net, random), poles[0], "vm_pu", 1.0),
        (stub(net, random), poles[1], "p_mw", 0.2),
    ):
        dc_mode = {"control_mode_dc": mode, "control_value_dc": value}
        pp.create_vsc_stacked(net, bus, *dc_buses, 0.1, 1, 0.1, **modes, **dc_mode)


def heated_lines(net, random):
    net.line["tdpf"], net.line["conductor_outer_diameter_m"] = True, 0.02
    pp.set_user_pf_options(net, tdpf=True)


def tap_controller(net, random):
    if random.random() < 0.5:
        control.DiscreteTapControl(net, 0, 1.0, 1.025)
    else:
        control.ContinuousTapControl(net, 0, 1.02, tol=1e-4)


def shunt_controller(net, random):
    index = pp.create_shunt(net, FEEDER[-1], -0.5, step=0, max_step=6)
    control.DiscreteShuntController(net, index, 0.99, tol=0.01, level=random.integers(2))


def inverter_controller(net, random):
    index = pp.create_sgen(net, somewhere(random), 0.5, sn_mva=1.0, scaling=0.8)
    curve = {"vm_points_pu": [0.9, 1.0, 1.1], "q_points_pu": [0.4, 0, -0.4]}
    control.DERController(net, index, q_model=QModelQVCurve(curve), damping_coef=1.05)


def time_series_controller(net, random):
    control.ConstControl(net, "load", "p_mw", [0])


def warm_lines(net, random):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.004
    pp.set_user_pf_options(net, consider_line_temperature=True)


FAST = (
    *(infeeds, gen, capability_curve, second_grid, motor, wards, shunt, tabular_shunt),
    *(three_windings, couplers, impedance, unbalanced_load, tap_controller, shunt_controller),
    *(time_series_controller, dependent_loads),
)
SLOW = (dc_line, svc, ssc, tcsc, converter_island, inverter_controller)
OPTIONS = {
    "calculate_voltage_angles": False,
    "distributed_slack": True,
    "enforce_p_lims": True,
    "enforce_q_lims": True,
    "neglect_open_switch_branches": True,
    "switch_rx_ratio": 0.5,
    "trafo3w_losses": "star",
    "trafo_loading": "power",
    "trafo_model": "pi",
    "voltage_depend_loads": False,
}
SOLVER_OPTIONS = {"algorithm": "fdbx", "init": "results", "max_iteration": 2, "recycle": None}


def random_net(random, parts=None):
    """The net, and the names of what it has beyond one feeder."""
    net = base_net(random)
    if parts is None:
        parts = [part for part in FAST if random.random() < 0.4]
        parts += [part for part in (*SLOW, warm_lines) if random.random() < 0.1]
    if {ssc, tcsc, converter_island} & {*parts}:  # with these, pandapower can only start flat
        net.trafo["shift_degree"] = net.ext_grid["va_degree"] = 0.0
    for part in parts:
        part(net, random)
    options = {k: v for k, v in (OPTIONS | SOLVER_OPTIONS).items() if random.random() < 0.25}
    pp.set_user_pf_options(net, **options)
    return net, [part.__name__ for part in parts] + list(options)


def without_solver_options(net):
    net["user_pf_options"] = {
        key: value for key, value in net.user_pf_options.items() if key not in SOLVER_OPTIONS
    }
