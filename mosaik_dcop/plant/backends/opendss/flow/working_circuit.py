"""The user's circuit in an engine, moved from state to state by the commands that differ."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from mosaik_dcop.plant.backends.interface import Injections
from mosaik_dcop.plant.backends.opendss.circuit.compilation import MOST_ITERATIONS
from mosaik_dcop.plant.backends.opendss.engine import Engine
from mosaik_dcop.plant.backends.opendss.flow.iteration import Iteration
from mosaik_dcop.plant.backends.opendss.flow.meters import BranchMeters
from mosaik_dcop.plant.backends.opendss.flow.voltage_control import Holder, VoltageControl
from mosaik_dcop.plant.backends.opendss.roles import Roles

TOLERANCE_PU = 1e-6
"""Unless the user's script asks for less."""
_PROBE_SHARE = 0.01


class WorkingCircuit:
    def __init__(self, engine: Engine, roles: Roles, meters: BranchMeters) -> None:
        self._engine, self._roles, self._meters = engine, roles, meters
        self._circuit = circuit = roles.circuit
        followers = [each.follower for each in roles.sources]
        formers = [unit for each in roles.sources for unit in each.formers]
        # The taps come from the first compilation, so the script's own solves are not needed.
        commands = [each for each in circuit.script.commands if each != "solve"]
        commands += roles.preparation([*filter(None, followers), *formers])
        commands += ["set maxiterations=1 miniterations=1 algorithm=normal controlmode=static"]
        engine.run("\n".join([*commands, f"set maxcontroliter={MOST_ITERATIONS + 1}"]))
        self._loads = engine.batch([unit.element.id for unit in roles.loads])
        self._kva_per_mva = 1e3 / np.array([unit.multiplier for unit in roles.loads])
        self._infeeds = engine.batch([unit.element.id for unit in roles.infeeds])
        self._shunts = engine.batch([element.id for element in circuit.shunts])
        self._tolerance_pu = min(circuit.tolerance_pu, TOLERANCE_PU)
        # What was last sent. NaN and −1 equal nothing, so the first state is sent whole.
        self._open_ends = np.array([bank.open_ends for bank in circuit.banks], int)
        self._stale = set(meters.refreshed)
        """The branches whose matrices the meters must read again."""
        self._load_mva = np.zeros(0)
        self.infeed_mva = np.full(len(roles.infeeds), np.nan)
        self.source_mva, self._vm_pu = np.full((2, len(roles.sources)), np.nan, complex)
        self._forms, self._is_free = (
            np.full(len(roles.sources), -1),
            np.full(len(circuit.controls), -1),
        )
        self.control_pos = np.full(len(circuit.controls), np.nan)
        self._must_renumber, self._voltage_control = True, VoltageControl()
        self._is_rewired = True
        self.has_actions_pending = False
        """If so, the controls hold a state that no command takes back."""
        self.voltage_v = np.zeros(len(meters.node), complex)
        """Of the last solution, in the meters' numbering."""

    def set_switches(self, open_ends: np.ndarray) -> None:
        self._send(list(self._roles.switching(open_ends, self._open_ends)))
        for branch in np.flatnonzero(open_ends != self._open_ends):
            self._stale |= {part.element.id for part in self._circuit.banks[branch].parts}
            self._is_rewired, self._voltage_control = True, VoltageControl()
        self._open_ends = open_ends

    def set_controls(self, control_pos: np.ndarray, is_free: np.ndarray) -> None:
        controls, commands = self._circuit.controls, []
        for k in np.flatnonzero(is_free != self._is_free):
            commands += [command] if (command := controls[k].set_free(is_free[k])) else []
            self._must_renumber |= command.startswith(("enable", "disable"))
        commands += [controls[k].set_to(control_pos[k]) for k in self._note_moves(control_pos)]
        self._is_free = is_free
        self._send(commands)

    def set_powers(self, injections: Injections, forms: np.ndarray) -> None:
        roles, commands = self._roles, []
        if not np.array_equal(injections.load_mva, self._load_mva):
            self._load_mva = injections.load_mva.copy()
            kva = self._load_mva * self._kva_per_mva
            self._loads.set("kw", kva.real)
            self._loads.set("kvar", kva.imag)
        for k in np.flatnonzero(injections.infeed_mva != self.infeed_mva):
            commands.append(roles.infeeds[k].set_to(injections.infeed_mva[k]))
        vm_pu = injections.source_vm_pu * forms
        for k in np.flatnonzero((forms != self._forms) | (vm_pu != self._vm_pu)):
            commands += roles.sources[k].forming(forms[k], vm_pu[k])
        self._must_renumber |= bool((forms != self._forms).any())
        self.infeed_mva, self._vm_pu, self._forms = injections.infeed_mva.copy(), vm_pu, forms
        self._send(commands)
        self._set_followers(injections.source_mva * ~forms)

    def solve(self, holding: Sequence[Holder]) -> tuple[bool, bool]:
        """Whether there is a solution, and whether the controls have come to rest in it."""
        engine, solution = self._engine, self._engine.circuit.Solution
        if self._must_renumber:
            self._renumber()
        if self._must_renumber or self._is_rewired:  # a bus that was dark is no place to start from
            self._iteration.start_cold()
        solution.InitSnap()
        # While controls still move, a rough solution will do. They get a last look at a close one.
        passes, has_acted, is_at_rest = 0, False, not self._is_free.any()
        is_rough = not is_at_rest
        while is_solved := self._converge(holding, is_rough):
            if not self._is_free.any() or passes == MOST_ITERATIONS:
                break
            solution.ControlIterations = passes = passes + 1
            solution.ControlActionsDone = False
            solution.Sample_DoControlActions()
            is_at_rest = solution.ControlActionsDone
            if is_at_rest and (self._iteration.is_close or not is_rough):
                break
            has_acted |= not is_at_rest
            is_rough = not is_at_rest and passes < MOST_ITERATIONS
        if has_acted:
            self._note_moves(np.array([each.position(engine) for each in self._circuit.controls]))
        is_solved &= bool(engine.voltages().any())  # all that a singular matrix gives
        if is_solved:
            self.voltage_v = engine.voltages()[self._node]
            self._meters.refresh(engine, self._stale)
            self._stale = set()
        self._must_renumber, self._is_rewired = False, not is_solved
        self.has_actions_pending = has_acted and not is_at_rest
        return is_solved, is_at_rest

    def powers_mva(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the loads draw, the infeeds generate, and each terminal of each shunt draws."""
        loads, infeeds, shunts = (
            b.powers_kva() / 1e3 for b in (self._loads, self._infeeds, self._shunts)
        )
        return loads, -infeeds, shunts

    def made_mva(self, source: int) -> np.ndarray:
        """On each phase, and last on all other conductors."""
        circuit, roles, made_kva = (
            self._engine.circuit,
            self._roles.sources[source],
            np.zeros(4, complex),
        )
        for unit in roles.formers if self._forms[source] else filter(None, [roles.follower]):
            circuit.SetActiveElement(unit.element.id)
            powers_kva = circuit.ActiveCktElement.Powers.view(complex)
            for node, kva in zip(unit.element.nodes[0], powers_kva, strict=False):
                made_kva[node - 1 if 1 <= node <= 3 else 3] -= kva
        return made_kva / 1e3

    def _send(self, commands: list[str]) -> None:
        if commands:
            self._engine.run("\n".join(commands))

    def _note_moves(self, control_pos: np.ndarray) -> np.ndarray:
        has_moved, self.control_pos = control_pos != self.control_pos, control_pos
        moved = compress(self._circuit.controls, has_moved)
        self._stale |= {each.element.id for each in moved if each.table == "regulator"}
        return np.flatnonzero(has_moved)

    def _set_followers(self, source_mva: np.ndarray) -> None:
        changed = np.flatnonzero(source_mva != self.source_mva)
        units = ((self._roles.sources[k].follower, source_mva[k]) for k in changed)
        self._send([unit.set_to(mva) for unit, mva in units if unit])
        self.source_mva = source_mva

    def _renumber(self) -> None:
        """The engine numbers its nodes anew whenever an element is enabled or disabled."""
        engine, wiring, ours = self._engine, self._circuit.wiring, self._meters.node
        engine.build_matrices()
        at = np.array([ours.get(name.lower(), -1) for name in engine.circuit.YNodeOrder])
        self._node = np.zeros(len(ours), int)
        self._node[at[at >= 0]] = np.flatnonzero(at >= 0) + 1
        by_bus = self._node[: wiring.at_bus.size].reshape(-1, 3)
        per_volt = np.zeros(len(at) + 1)
        per_volt[by_bus] = wiring.at_bus / wiring.base_kv[:, None] / 1e3
        floating = by_bus[~self._circuit.is_grounded & wiring.at_bus.all(axis=1)]
        self._iteration = Iteration(engine, per_volt, floating, self._tolerance_pu)

    def _converge(self, holding: Sequence[Holder], is_rough: bool) -> bool:
        if not holding:
            return self._iteration.converge(is_rough)
        sources = [each.source for each in holding]

        def error_pu(q_mvar: np.ndarray) -> np.ndarray:
            source_mva = self.source_mva.copy()
            source_mva.imag[sources] = q_mvar
            self._set_followers(source_mva)
            if not self._iteration.converge():
                return np.full(len(sources), np.nan)
            found_v = self._engine.voltages()
            return np.array(
                [abs(found_v[self._node[h.nodes]]).mean() / h.vm_v - 1 for h in holding]
            )

        probe_mvar = _PROBE_SHARE * max(abs(self._load_mva).sum(), 1e-3)
        return self._voltage_control.settle(holding, error_pu, probe_mvar, 2 * self._tolerance_pu)
