"""Houses and rooftop PV on the CIGRE low-voltage grid, as written for mosaik-pandapower-2.

Needs `pip install mosaik-csv mosaik-pv mosaik-householdsim`. The weather and the household
profiles are made up. Run it with `python -m mosaik_dcop.scenarios.worlds.rooftop_pv OUT.csv`.
"""

import sys
from pathlib import Path
from typing import Any

import mosaik

HERE, START, STEP_S = Path(__file__).parent, "2026-06-21 10:00:00", 900
SIMULATORS: Any = {
    "Grid": {"python": "mosaik_dcop.simulators:GridSimulator"},  # the one line that differs
    "CSV": {"python": "mosaik_csv:CSV"},
    "Houses": {"python": "mosaik_components.household.mosaik:Simulator"},
    "PV": {"python": "mosaik_components.pv.pvsimulator:PVSimulator"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}


def main(out: str) -> None:
    if Path(out).exists():
        sys.exit(f"{out} exists already")
    with mosaik.World(SIMULATORS) as world:
        grids = world.start("Grid", step_size=STEP_S)
        grid = grids.Grid(network_function="create_cigre_network_lv")
        buses = {bus.extra_info["name"]: bus for bus in grid.children if bus.type == "Bus"}

        weather = world.start("CSV", sim_start=START, datafile=HERE / "weather.csv").Data()
        panels = world.start("PV", start_date=START, step_size=STEP_S)
        street = world.start("Houses").ResidentialLoads(
            sim_start=START, profile_file=str(HERE / "households.data"), grid_name="cigre-lv"
        )
        writer = world.start("Writer", start_date=START, output_file=out).CSVWriter()

        for house, name in zip(street.children, ("R11", "R15", "R16", "R17", "R18"), strict=True):
            bus, panel = buses[f"Bus {name}"], panels.PV(latitude=53, area=150, el_tilt=30)
            world.connect(weather, panel, "DNI[W/m2]")
            world.connect(panel, bus, ("P[MW]", "P_gen[MW]"))
            # mosaik-householdsim sends watts.
            world.connect(house, bus, ("P_out", "P_load[MW]"), transform=lambda watts: watts / 1e6)
            world.connect(bus, writer, "Vm[pu]", "P[MW]")

        world.run(until=16 * STEP_S)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "rooftop-pv.csv")
