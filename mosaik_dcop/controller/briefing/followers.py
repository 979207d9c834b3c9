"""Let any method pool sources: one forms the island, and the others look like infeeds and loads.

Restoration and formation give each source an island of its own, and no method charges a store.
But all of them can curtail an infeed and serve a load in part.
"""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from mosaik_dcop.protocol import Elements, GridModel, Mode, Observation, Plan, source_buses

_CHARGING_PRIORITY = 0.05
"""As a share of the lowest priority."""

Rows = TypeVar("Rows", bound=Elements)


class Followers:
    """`leader` gives each source the one that forms its island, itself included, or −1."""

    def __init__(self, model: GridModel, leader: np.ndarray, output_mw: np.ndarray) -> None:
        self._model, self._leader = model, leader
        self._bus = source_buses(model)
        self._follows = (leader >= 0) & (leader != np.arange(len(leader)))
        self._feeding = np.flatnonzero(self._follows & (output_mw > 0))
        self._charging = np.flatnonzero((leader >= 0) & (output_mw < 0))
        self._fed_mw, self._drawn_mw = output_mw[self._feeding], -output_mw[self._charging]

    def model(self, model: GridModel) -> GridModel:
        priority = model.loads.priority
        charging = {
            "bus": self._bus[self._charging],
            "priority": _CHARGING_PRIORITY * priority[priority > 0].min(initial=1),
            "switchable": True,
        }
        sources = list(model.sources)
        for k in np.flatnonzero(self._follows):
            leader = sources[self._leader[k]]
            sources[self._leader[k]] = replace(
                leader,
                q_min_mvar=leader.q_min_mvar + sources[k].q_min_mvar,
                q_max_mvar=leader.q_max_mvar + sources[k].q_max_mvar,
            )
        if phases := model.phases:
            load_split = np.r_[phases.load_split, phases.source_split[self._charging]]
            infeed_split = np.r_[phases.infeed_split, phases.source_split[self._feeding]]
            phases = replace(phases, load_split=load_split, infeed_split=infeed_split)
        return replace(
            model,
            phases=phases,
            loads=_with_rows(model.loads, len(self._charging), charging),
            infeeds=_with_rows(
                model.infeeds, len(self._feeding), {"bus": self._bus[self._feeding]}
            ),
            sources=tuple(sources),
            normal=self._viewed(model.normal, np.zeros(len(sources))),
        )

    def view(self, seen: Observation) -> Observation:
        now, flow = seen.conditions, seen.flow
        made_mva = np.nan_to_num(flow.source_mva)
        plan = self._viewed(seen.plan, made_mva.real)
        drawn_mw = plan.load_share[len(flow.load_mva) :] * self._drawn_mw
        fed_mw = plan.infeed_share[len(flow.infeed_mva) :] * self._fed_mw
        # The leader seems to make all that its followers' infeeds and loads do not explain.
        made_mva[self._feeding] -= fed_mw
        made_mva[self._charging] += drawn_mw
        np.add.at(made_mva, self._leader[self._follows], made_mva[self._follows])
        return replace(
            seen,
            conditions=replace(
                now,
                load_mva=np.r_[now.load_mva, self._drawn_mw],
                load_forced=np.r_[now.load_forced, np.full(len(drawn_mw), -1)],
                infeed_mva=np.r_[now.infeed_mva, self._fed_mw],
                source_available=now.source_available & ~self._follows,
            ),
            plan=plan,
            flow=replace(
                flow,
                load_mva=np.r_[flow.load_mva, drawn_mw],
                infeed_mva=np.r_[flow.infeed_mva, fed_mw],
                source_mva=np.where(self._leader < 0, flow.source_mva, made_mva * ~self._follows),
            ),
        )

    def plan(self, viewed: Plan) -> Plan:
        model, loads, infeeds = self._model, len(self._model.loads), len(self._model.infeeds)
        part = model.parts(model.conducting(viewed.switch_closed))[self._bus]
        is_live = np.isin(part, part[(viewed.source_mode == Mode.FORMING) & ~self._follows])
        p_mw = np.where(self._leader < 0, viewed.source_p_mw, np.nan_to_num(viewed.source_p_mw))
        p_mw[self._follows] = 0
        p_mw[self._feeding] += viewed.infeed_share[infeeds:] * self._fed_mw
        p_mw[self._charging] -= viewed.load_share[loads:] * self._drawn_mw
        return replace(
            viewed,
            load_share=viewed.load_share[:loads],
            load_response=viewed.load_response[:loads],
            infeed_share=viewed.infeed_share[:infeeds],
            source_mode=np.where(self._follows, is_live, viewed.source_mode).astype(np.int8),
            source_p_mw=p_mw,
            source_q_mvar=np.where(self._leader < 0, viewed.source_q_mvar, 0.0),
        )

    def _viewed(self, plan: Plan, made_mw: np.ndarray) -> Plan:
        charged = (-made_mw[self._charging] / self._drawn_mw).clip(0, 1)
        return replace(
            plan,
            load_share=np.r_[plan.load_share, charged],
            load_response=np.r_[plan.load_response, np.zeros(len(charged))],
            infeed_share=np.r_[
                plan.infeed_share, (made_mw[self._feeding] / self._fed_mw).clip(0, 1)
            ],
            source_mode=plan.source_mode * ~self._follows,
        )


def _with_rows(table: Rows, count: int, values: dict[str, Any]) -> Rows:
    """The table with more rows, which hold 0 in every column that `values` does not give."""
    columns: dict[str, Any] = {}
    for field in fields(table):
        old = getattr(table, field.name)
        if isinstance(old, tuple):
            columns[field.name] = (*old, *["source"] * count)
        elif isinstance(old, np.ndarray):
            columns[field.name] = np.r_[old, np.full(count, values.get(field.name, 0), old.dtype)]
    return replace(table, **columns)
