"""Which OpenDSS element plays each row of the model, and the commands that put it in a state."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.opendss.circuit.compilation import Circuit
from mosaik_dcop.plant.backends.opendss.circuit.units import PowerUnit, forming_sources, new_unit
from mosaik_dcop.protocol import Source


@dataclass(frozen=True, eq=False)
class SourceRoles:
    follower: PowerUnit | None
    """None for an external grid."""
    formers: tuple[PowerUnit, ...]
    """Vsources, which are enabled only while it forms an island."""
    pu_factor: float = 1.0
    """From a voltage on its bus's base to the `pu` of those."""

    def forming(self, forms: bool, vm_pu: float) -> Iterator[str]:
        state = f"pu={vm_pu * self.pu_factor:.12g} enabled=yes" if forms else "enabled=no"
        return (f"edit {each.element.id} {state}" for each in self.formers)


@dataclass(frozen=True, eq=False)
class Roles:
    circuit: Circuit
    loads: tuple[PowerUnit, ...]
    infeeds: tuple[PowerUnit, ...]
    sources: tuple[SourceRoles, ...]

    def preparation(self, source_units: Iterable[PowerUnit]) -> list[str]:
        """What follows the user's script. Of the sources' elements, it takes only those given."""
        units = (*self.loads, *self.infeeds, *source_units)
        return [*self.circuit.preparation, *(u.preparation for u in units if u.preparation)]

    def switching(self, open_ends: np.ndarray, before: np.ndarray) -> Iterator[str]:
        """Both arrays are as from `GridModel.open_ends`."""
        for branch in np.flatnonzero(open_ends != before):
            bank = self.circuit.banks[branch]
            for part in bank.parts:
                for end in (0, 1):
                    verb = "open" if open_ends[branch] & end + 1 else "close"
                    yield f"{verb} {part.element.id} {bank.terminals(part, end)[0] + 1}"


def unit_at(circuit: Circuit, table: str, name: str, bus: int) -> PowerUnit:
    """A new load or generator, on all phases of a bus. Without a ground it is in delta."""
    phases = np.flatnonzero(circuit.wiring.at_bus[bus]).tolist()
    if not phases:
        raise InputError(f"{name}: bus {circuit.buses[bus]} has no phase to connect it to")
    base_kv = circuit.wiring.base_kv[bus]
    is_delta = len(phases) > 1 and not circuit.is_grounded[bus]
    return new_unit(table, spelt_for_engine(name), circuit.buses[bus], phases, base_kv, is_delta)


def spelt_for_engine(name: str) -> str:
    return re.sub(r"[^a-z0-9_+-]", "_", name.lower())


def source_roles(
    circuit: Circuit, sources: Sequence[Source], own: Mapping[tuple[str, int], PowerUnit]
) -> Iterator[SourceRoles]:
    """`own` has the circuit's units by table and index."""
    wiring = circuit.wiring
    for source in sources:
        unit, base_kv = own.get((source.table, source.index)), wiring.base_kv[source.bus]
        if unit and unit.table == "ext_grid":
            yield SourceRoles(None, (unit,), base_kv / unit.kv)
            continue
        unit = unit or unit_at(circuit, "gen", source.name, source.bus)
        if unit.table == "storage" and not circuit.is_grounded[source.bus]:
            unit = unit.without_neutral()
        held = {k: wiring.nominal_pu[source.bus, k] for k in unit.element.live_conductors(0)}
        name = spelt_for_engine(source.name)
        yield SourceRoles(unit, tuple(forming_sources(name, unit.bus, held, base_kv)))


def require_distinct(roles: Roles) -> None:
    """OpenDSS knows fewer letters than a scenario, so two names may have become one."""
    units = [u for each in roles.sources for u in (each.follower, *each.formers) if u]
    seen: set[str] = set()
    for element in (unit.element for unit in (*roles.loads, *roles.infeeds, *units)):
        if element.id in seen:
            raise InputError(
                f"two elements would be called {element.id} in OpenDSS, which ignores letter case "
                "and knows only a to z, digits, _, + and -. Give the scenario's another name."
            )
        seen.add(element.id)
