"""Tell a run on the terminal."""

from mosaik_dcop.analysis.results import Results


def print_story(results: Results) -> None:
    for row in results.events.itertuples():
        print(row.time, row.text)
    for row in results.decisions.itertuples():
        verdict = "applied" if row.applied else "accepted" if row.accepted else row.violations
        print(row.time, row.origin, row.proposal, "->", verdict, row.note)
    print(results.summary)
