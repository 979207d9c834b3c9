import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from mosaik_dcop.topology.flow_factors import FlowFactors, transfer_factors
from mosaik_dcop.topology.graph import Graph
from mosaik_dcop.topology.voltage_drop import squared_drop_pu


def baran_wu(ties_closed):
    net = pn.case33bw()
    net.line = net.line[net.line.in_service | ties_closed].assign(in_service=True)
    lines = net.line
    z_pu = ((lines.r_ohm_per_km + 1j * lines.x_ohm_per_km) * lines.length_km).to_numpy() / 12.66**2
    drawn_mva = np.zeros(33, complex)
    drawn_mva[net.load.bus] = net.load.p_mw + 1j * net.load.q_mvar
    return net, Graph(33, lines.from_bus.to_numpy(int), lines.to_bus.to_numpy(int)), z_pu, drawn_mva


def test_flow_factors_give_pandapowers_dc_flow_in_a_mesh():
    net, graph, z_pu, drawn_mva = baran_wu(ties_closed=True)
    pp.rundcpp(net)
    factors = FlowFactors(graph, z_pu.imag, np.arange(33) > 0)
    assert factors.flows(-drawn_mva.real) == pytest.approx(net.res_line.p_from_mw.to_numpy())
    flows_mw = transfer_factors(graph, z_pu.imag) @ -drawn_mva.real
    assert flows_mw == pytest.approx(net.res_line.p_from_mw.to_numpy())
    angles = np.degrees(factors.voltages(-drawn_mva.real))
    assert angles == pytest.approx(net.res_bus.va_degree.to_numpy())


def test_at_light_load_the_sum_of_drops_gives_the_ac_voltages():
    net, graph, z_pu, drawn_mva = baran_wu(ties_closed=False)
    net.load.scaling, drawn_mva = 0.01, 0.01 * drawn_mva
    pp.runpp(net, numba=False)
    expected = pytest.approx(1 - net.res_bus.vm_pu.to_numpy() ** 2, rel=1e-3)
    tree = graph.trees([0])
    feeding_z_pu = np.append(z_pu, 0)[tree.parent_edge]
    assert tree.path_sums(squared_drop_pu(feeding_z_pu, tree.subtree_sums(drawn_mva))) == expected
