"""Bus 2 of the Roy Billinton Test System, as the grid `bundled:rbts-2`.

The layout, lengths and mean loads are those of Allan, Billinton, Sjarief, Goel and So, "A
reliability test system for educational purposes: basic distribution system data and results", IEEE
Transactions on Power Systems 6(2), 1991. It gives no impedances or ratings, so those are ours.
"""

import pandapower as pp

FEEDERS = (
    ((1, (2, 3)), (4, (5, 6)), (7, (8, 9)), (10, (11,))),
    ((12, (13,)), (14, (15,))),
    ((16, (17,)), (18, (19, 20)), (21, (22, 23)), (24, (25,))),
    ((26, (27, 28)), (29, (30, 31)), (32, (33,)), (34, (35, 36))),
)
"""Each main section, with the laterals at its far end. Load points count along the laterals."""
SECTIONS_BY_KM = {
    0.60: (2, 6, 10, 14, 17, 21, 25, 28, 30, 34),
    0.75: (1, 4, 7, 9, 12, 16, 19, 22, 24, 27, 29, 32, 35),
    0.80: (3, 5, 8, 11, 13, 15, 18, 20, 23, 26, 31, 33, 36),
}
LOAD_POINTS_BY_MW = {
    0.535: (1, 2, 3, 10, 11),
    0.450: (12, 17, 18, 19),
    0.566: (4, 5, 13, 14, 20, 21),
    0.454: (6, 7, 15, 16, 22),
    1.000: (8,),
    1.150: (9,),
}
SUPPLIED_AT_11_KV = (8, 9)


def build() -> pp.pandapowerNet:
    km = {section: length for length, sections in SECTIONS_BY_KM.items() for section in sections}
    mw = {point: demand for demand, points in LOAD_POINTS_BY_MW.items() for point in points}
    net = pp.create_empty_network(name="RBTS Bus 2")
    busbar = pp.create_bus(net, 11.0, name="Bus 2")
    pp.create_ext_grid(net, busbar)

    def section(number: int, start: int, switch: str) -> int:
        end = pp.create_bus(net, 11.0)
        pp.create_line_from_parameters(
            net, start, end, km[number], 0.2, 0.35, 10.0, 0.6, index=number, type="ol"
        )
        kind = "DS" if switch.startswith("disconnector") else "CB"
        pp.create_switch(net, start, number, "l", type=kind, name=switch)
        return end

    def load_point(bus: int) -> None:
        number = len(net.load) + 1
        if number not in SUPPLIED_AT_11_KV:
            high, bus = bus, pp.create_bus(net, 0.415)
            pp.create_transformer_from_parameters(
                net, high, bus, 2.0, 11.0, 0.415, 1.0, 6.0, 0.0, 0.0, index=number
            )
        pp.create_load(net, bus, mw[number], index=number, name=f"LP{number}")

    ends = []
    for feeder, mains in enumerate(FEEDERS, start=1):
        bus = busbar
        for main, laterals in mains:
            bus = section(
                main, bus, f"breaker {feeder}" if bus == busbar else f"disconnector {main}"
            )
            for lateral in laterals:
                load_point(section(lateral, bus, f"fuse {lateral}"))
        ends.append(bus)
    for one in (1, 3):
        name = f"tie {one}-{one + 1}"
        pp.create_switch(net, ends[one - 1], ends[one], "b", closed=False, type="DS", name=name)
    return net
