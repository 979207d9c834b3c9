"""`mosaik-dcop solve` and `check-gpu`: the solvers, with no grid."""

import json
import sys
from typing import Annotated

import typer

from mosaik_dcop.cli.options import SetOption, parse_settings
from mosaik_dcop.errors import MosaikDcopError


def solve(
    problem: Annotated[str, typer.Argument(help="A problem file, or a bundled problem's name.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    algorithm: Annotated[str | None, typer.Option(help="Another than the kind's default.")] = None,
    iterations: Annotated[int | None, typer.Option(help="Stop after so many iterations.")] = None,
    gap: Annotated[float | None, typer.Option(help="Stop at this relative gap.")] = None,
    window: Annotated[int | None, typer.Option(help="r-deeds: periods solved at once.")] = None,
    device: Annotated[str | None, typer.Option(help="dispatch: auto, cpu or gpu.")] = None,
    settings: SetOption = None,
) -> None:
    """Run one solver on a problem file, with no grid."""
    from mosaik_dcop.methods import problems

    flags = {
        "algorithm": algorithm,
        "iterations": iterations,
        "gap": gap,
        "window": window,
        "device": device,
    }
    options = {key: value for key, value in flags.items() if value is not None}
    solution = problems.solve(problem, **options | parse_settings(settings))
    for note in solution.notes:
        print(f"note: {note}", file=sys.stderr)
    if as_json:
        print(json.dumps(solution.as_dict()))
        return
    traffic = solution.traffic
    print(f"algorithm  {solution.algorithm}")
    print(f"objective  {solution.objective:.10g}")
    print(f"bound      {solution.bound:.10g}")
    if scale := max(abs(solution.bound), abs(solution.objective)):
        print(f"gap        {100 * abs(solution.bound - solution.objective) / scale:.3g} %")
    if solution.history:
        print(f"iterations {len(solution.history)} (--json prints the history)")
    print(f"time       {solution.seconds:.3f} s")
    print(
        f"messages   {traffic.messages:,} "
        f"({traffic.bytes:,} B in all, the largest {traffic.max_message_bytes:,} B)"
    )
    for key, value in solution.plan.items():
        text = json.dumps(value, ensure_ascii=False)
        print(f"{key:10} {text if len(text) <= 400 else text[:400] + ' ... (--json prints all)'}")


def check_gpu(
    problem: Annotated[
        str | None, typer.Argument(help="A dispatch problem. Default: two IEEE systems.")
    ] = None,
) -> None:
    """Check that dispatch on this machine's GPU agrees with the CPU, and time both."""
    from mosaik_dcop.studies.gpu_check import trials

    wrong = []
    for work, agrees, cpu_s, gpu_s in trials(problem):
        verdict = "agrees" if agrees else "DIFFERS"
        print(f"{work:30} {verdict:8} CPU {cpu_s:9.4f} s   GPU {gpu_s:9.4f} s", flush=True)
        wrong += [work] * (not agrees)
    if wrong:
        raise MosaikDcopError(f"the GPU differs from the CPU in: {'; '.join(wrong)}. Use 'cpu'.")
