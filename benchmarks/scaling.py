"""What ten times the buses, steps or events costs."""

import tempfile
from pathlib import Path

import numpy as np
import pandapower as pp

import mosaik_dcop
from benchmarks.measure import measure, measure_alone, print_table

BUSES_PER_FEEDER = 25


def feeders(buses):
    """Feeders of equal length on one busbar, whose ends are tied in pairs."""
    net = pp.create_empty_network()
    pp.create_buses(net, buses + 1, 20.0)
    pp.create_ext_grid(net, 0)
    fed = np.arange(1, buses + 1)
    ends = fed[BUSES_PER_FEEDER - 1 :: BUSES_PER_FEEDER]
    for one, other, in_service in (
        (np.where(fed % BUSES_PER_FEEDER == 1, 0, fed - 1), fed, True),
        (ends[::2], ends[1::2], False),
    ):
        pp.create_lines_from_parameters(
            net, one, other, 0.5, 0.3, 0.3, 10, 0.3, in_service=in_service
        )
    pp.create_loads(net, fed, 0.1, 0.03)
    return net


def run_seconds(buses, steps, faults):
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(feeders(buses), str(Path(folder, "net.json")))
        lines = np.random.default_rng(0).integers(buses, size=faults).tolist()
        scenario = {
            "grid": str(Path(folder, "net.json")),
            "duration": 900 * steps,
            "events": [
                {"at": 900 * (k * steps // faults), "fault": {"line": line}, "repair_after": 900}
                for k, line in enumerate(lines)
            ],
        }
        mosaik_dcop.run(scenario | {"duration": 900, "events": scenario["events"][:1]})  # imports
        return measure(mosaik_dcop.run, scenario).cpu_seconds


def rows():
    for grows, small, large in (
        ("buses", (500, 20, 2), (5000, 20, 2)),
        ("steps", (200, 2000, 2), (200, 20000, 2)),
        ("events", (200, 400, 10), (200, 400, 100)),
    ):
        one, ten = (measure_alone(run_seconds, *size) for size in (small, large))
        sizes = (" / ".join(map(str, size)) for size in (small, large))
        yield (
            grows,
            *sizes,
            one.value,
            ten.value,
            ten.value / one.value,
            ten.peak_mib / one.peak_mib,
        )


if __name__ == "__main__":
    header = (
        "Ten times the",
        "Buses / steps / faults",
        "Then",
        "CPU s",
        "Then",
        "Time ratio",
        "Memory ratio",
    )
    print_table(header, rows())
