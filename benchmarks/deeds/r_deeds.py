"""R-DEEDS on every cell of Table 1 of Fioretto et al. 2017 that has a figure."""

from collections.abc import Iterator

from benchmarks.measure import SHARED, measure, measure_alone, print_table
from mosaik_dcop.methods.problems import solve
from mosaik_dcop.methods.solution import Solution

PAPER_SECONDS = {  # on the authors' CPU and GPU, for H_opt = 1, 2, ...
    "authors-5": ["0.010 / 0.025", "0.044 / 0.038", "3.44 / 0.128", "127.5 / 2.12"],
    "ieee14": ["0.103 / 0.077", "509.7 / 3.92", "– / 61.7"],
    "ieee30": ["0.575 / 0.241", "9084 / 79.5"],
    "ieee57": ["4.30 / 0.676", "– / 585"],
    "ieee118": ["174.4 / 4.97"],
}


def run(name: str, algorithm: str, window: int = 1) -> Solution:
    path = SHARED / "problems" / f"dispatch-{name}.json"
    return solve(path, algorithm=algorithm, window=window, device="cpu")


def cells() -> Iterator[tuple[object, ...]]:
    for name, published in PAPER_SECONDS.items():
        default = measure(run, name, "prices", repeats=2)
        welfare = default.value.objective
        for window, theirs in enumerate(published, start=1):
            ours = measure_alone(run, name, "r-deeds", window, repeats=2)
            solution = ours.value
            yield (
                name,
                window,
                theirs,
                f"{ours.seconds:.3f}",
                f"{ours.cpu_seconds:.3f}",
                f"{ours.cpu_seconds / default.cpu_seconds:.2f}",
                f"{(welfare - solution.objective) / abs(welfare):z.3%}",
                f"{(solution.bound - solution.objective) / abs(solution.bound):z.3%}",
                f"{solution.traffic.messages:,}",
                f"{solution.traffic.max_message_bytes / 2**10:,.1f}",
                round(ours.peak_mib),
            )


def main() -> None:
    times = ["Paper, CPU / GPU s", "Ours, s", "Ours, CPU s", "CPU time / the default's"]
    quality = ["Welfare lost against the default", "Gap to own bound"]
    print_table(
        ["Case", "Window", *times, *quality, "Messages", "Largest, KiB", "Peak MiB"], cells()
    )


if __name__ == "__main__":
    main()
