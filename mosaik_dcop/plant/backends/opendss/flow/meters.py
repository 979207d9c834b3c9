"""Work out all branches' currents and powers from the node voltages, in a few sparse products."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from mosaik_dcop.plant.backends.opendss.circuit.compilation import Circuit
from mosaik_dcop.plant.backends.opendss.engine import Engine


class BranchMeters:
    """Each conductor at each terminal has a row. Nodes are numbered three a bus, then ground, then
    the neutrals."""

    def __init__(self, circuit: Circuit) -> None:
        self.node = {
            f"{bus}.{k + 1}": 3 * at + k for at, bus in enumerate(circuit.buses) for k in range(3)
        }
        self.node["ground"] = ground = len(self.node)
        self._circuit, self._count = circuit, len(circuit.banks)
        self.refreshed = {p.element.id for b in circuit.banks if b.open_ends for p in b.parts}
        """The elements whose matrices may differ from those of a circuit that was just compiled."""
        banks_of, self._cells = defaultdict(list), dict[str, slice]()
        for position, bank in enumerate(circuit.banks):
            for part in bank.parts:
                banks_of[part].append(position)
        rows: list[tuple[int, int, int, float, int]] = []
        columns: list[int] = []
        widths: list[int] = []
        for part, banks in banks_of.items():
            element, first = part.element, len(rows)
            to_buses = [circuit.banks[each].to_bus for each in banks]
            for terminal, (bus, nodes) in enumerate(zip(element.buses, element.nodes, strict=True)):
                is_to_end = bus in to_buses
                branch = banks[to_buses.index(bus) if is_to_end else 0]
                for node in nodes:
                    at = self.node.setdefault(f"{bus}.{node}", len(self.node)) if node else ground
                    rated_a = part.rated_a[terminal] if at < ground else np.inf
                    rows.append((at, branch, is_to_end, rated_a, banks[0]))
            own = [row[0] for row in rows[first:]]
            self._cells[element.id] = slice(len(columns), len(columns) + len(own) ** 2)
            columns += own * len(own)
            widths += [len(own)] * len(own)
        table = np.array(rows, float).reshape(-1, 5).T
        self._at, self._branch, end, self._first_branch = table[[0, 1, 2, 4]].astype(int)
        self._percent_per_a = 100 / table[3]
        cells = np.concatenate([np.zeros(0), *(part.admittance_s.ravel() for part in banks_of)])
        shape = len(rows), len(self.node)
        self._admittance_s = csr_array((cells, columns, np.cumsum([0, *widths])), shape)
        self._to_ends, self._to_phases = self._sums(end, ground)

    def _sums(self, end: np.ndarray, ground: int) -> tuple[csr_array, csr_array]:
        """From rows to the power at each end of a branch, and to the current on each phase there.

        What a further winding delivers counts as entering its own branch, not the first one.
        """
        row, slot = np.arange(len(end)), 2 * self._branch + end
        further = np.flatnonzero(self._branch != self._first_branch)
        slots = np.r_[slot, 2 * self._branch[further], 2 * self._first_branch[further]]
        signs = np.r_[np.ones(len(row)), -np.ones(len(further)), np.ones(len(further))]
        shape = 2 * self._count, len(row)
        to_ends = csr_array((signs / 1e6 + 0j, (slots, np.r_[row, further, further])), shape)
        on_phase = row[self._at < ground]
        bus, phase = np.divmod(self._at[on_phase], 3)
        per_a = self._circuit.wiring.base_kv[bus] / 1e3 + 0j
        to_phases = csr_array(
            (per_a, (3 * slot[on_phase] + phase, on_phase)), (3 * shape[0], len(row))
        )
        return to_ends, to_phases

    def refresh(self, engine: Engine, elements: Iterable[str]) -> None:
        """Take over the matrices of elements that were switched or tapped."""
        batch = engine.batch(elements := list(elements))
        self.refreshed.update(elements)
        for k, element in enumerate(elements):
            self._admittance_s.data[self._cells[element]] = batch.admittance(k)

    def read(self, voltage_v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By branch: the power at both ends, their currents by phase, and the worst conductor's
        current in kA and loading in percent."""
        current_a = self._admittance_s @ voltage_v
        power_mva = self._to_ends @ (voltage_v[self._at] * current_a.conj())
        size_a, (worst_a, percent) = abs(current_a), np.zeros((2, self._count))
        np.maximum.at(worst_a, self._branch, size_a * (self._at != self.node["ground"]))
        np.maximum.at(percent, self._branch, size_a * self._percent_per_a)
        by_phase_pu = (self._to_phases @ current_a).reshape(-1, 2, 3)
        return power_mva.reshape(-1, 2), by_phase_pu, worst_a / 1e3, percent
