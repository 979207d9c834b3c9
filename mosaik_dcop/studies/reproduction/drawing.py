"""A problem's network as a figure, with a colour for each island."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import networkx as nx
import plotly.graph_objects as go

from mosaik_dcop.reports import style
from mosaik_dcop.studies.reproduction.paper import Document

Points = Mapping[Any, complex]
Ends = tuple[Any, Any]

_ISLANDS = (*style.SERIES, "#882255")
_LINES = {
    "Open": {"color": style.GREY, "dash": "dot", "width": 1},
    "Dark": {"color": style.PALE, "width": 1.5},
    "Faulted": {"color": style.ALARM, "dash": "dot", "width": 2.5},
    "Stuck closed": {"color": style.INK, "dash": "dash", "width": 1.5},
}


def ends_of(problem: Document) -> list[Ends]:
    return [(line["from"], line["to"]) for line in problem["lines"]]


def laid_out(lines: Iterable[Ends]) -> dict[Any, complex]:
    """Points whose distances follow the numbers of lines between them."""
    graph = nx.Graph(list(lines))
    start = nx.spectral_layout(graph) if len(graph) > 10 else None
    return {node: complex(*at) for node, at in nx.kamada_kawai_layout(graph, pos=start).items()}


def blank(height: int) -> go.Figure:
    figure = style.new_figure("", "", height)
    figure.update_layout(xaxis_visible=False, yaxis_visible=False, margin={"l": 8, "b": 8})
    return figure.update_layout(legend={"y": 0, "yanchor": "top"})


def add_lines(
    figure: go.Figure, points: Points, lines: Iterable[Ends], name: str, **look: Any
) -> None:
    path = [at for one, other in lines for at in (points[one], points[other], None)]
    if path:
        x = [None if at is None else round(at.real, 3) for at in path]
        y = [None if at is None else round(at.imag, 3) for at in path]
        look = look or _LINES[name]
        figure.add_scatter(x=x, y=y, name=name, mode="lines", line=look, hoverinfo="skip")


def add_nodes(
    figure: go.Figure, points: Points, nodes: Collection[Any], name: str, **trace: Any
) -> None:
    if nodes:
        x = [round(points[node].real, 3) for node in nodes]
        y = [round(points[node].imag, 3) for node in nodes]
        trace = {"mode": "markers", "text": list(nodes), "hoverinfo": "text"} | trace
        figure.add_scatter(x=x, y=y, name=name, showlegend=bool(name), **trace)


def add_sources(figure: go.Figure, points: Points, nodes: Collection[Any]) -> None:
    star = {"symbol": "star", "size": 15, "color": "white", "line": {"width": 1.5}}
    add_nodes(figure, points, nodes, "Source", marker=star)


def islands(
    points: Points,
    lines: Mapping[str, Iterable[Ends]],
    microgrid: Mapping[Any, Any],
    sources: Collection[Any],
    served: Collection[Any] = (),
    height: int = 460,
) -> go.Figure:
    """`lines` are by their state: `Closed`, which takes its island's colour, or one of `_LINES`."""
    figure, closed = blank(height), list(lines.get("Closed", ()))
    for number, root in enumerate(dict.fromkeys(microgrid.values())):
        own = [ends for ends in closed if microgrid.get(ends[0]) == root]
        colour = _ISLANDS[number % len(_ISLANDS)]
        add_lines(figure, points, own, f"Island of {root}", color=colour, width=3)
    add_lines(figure, points, [ends for ends in closed if ends[0] not in microgrid], "Dark")
    for state in (each for each in lines if each != "Closed"):
        add_lines(figure, points, lines[state], state)
    named = {
        "mode": "markers+text",
        "textposition": "top center",
        "textfont": {"size": 8, "color": style.GREY},
        "cliponaxis": False,
    }
    add_nodes(figure, points, list(points), "", marker={"size": 4, "color": style.GREY}, **named)
    add_sources(figure, points, sources)
    triangle = {"symbol": "triangle-down", "size": 8, "color": style.INK}
    add_nodes(figure, points, served, "Load picked up", marker=triangle)
    return figure
