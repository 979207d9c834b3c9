"""Regulators and capacitors: the positions that their controls, or a plan, can move."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from mosaik_dcop.plant.backends.opendss.circuit.elements import Element
from mosaik_dcop.plant.backends.opendss.engine import Engine


@dataclass(frozen=True, eq=False)
class TapChanger:
    element: Element
    control: str
    winding: int
    """The one with the tap, from 0."""
    step: float
    lowest: int
    highest: int
    """Taps count from the neutral one."""
    most_at_once: int
    is_reversible: bool
    """It then remembers which way the power last flowed, and no command makes it forget."""
    table = "regulator"

    def position(self, engine: Engine) -> float:
        trafos = engine.circuit.Transformers
        trafos.Name, trafos.Wdg = self.element.name, self.winding + 1
        return round((trafos.Tap - 1) / self.step, 9)

    def set_to(self, position: float) -> str:
        return f"edit {self.element.id} wdg={self.winding + 1} tap={1 + position * self.step:.12g}"

    def set_free(self, is_free: bool) -> str:
        if self.is_reversible:
            return f"{'enable' if is_free else 'disable'} {self.control}"
        return f"edit {self.control} maxtapchange={self.most_at_once * is_free}"


@dataclass(frozen=True, eq=False)
class Capacitor:
    element: Element
    controls: tuple[str, ...]
    highest: int
    step_mvar: float
    """Of one step, at its rated voltage."""
    is_delta: bool
    lowest = 0
    table = "capacitor"

    def position(self, engine: Engine) -> float:
        circuit = engine.circuit
        circuit.Capacitors.Name = self.element.name
        return (
            0.0 if circuit.ActiveCktElement.IsOpen(1, 0) else float(sum(circuit.Capacitors.States))
        )

    def set_to(self, position: float) -> str:
        """A control takes an open terminal for off, whatever the steps are."""
        states = " ".join(str(int(k < position)) for k in range(self.highest))
        terminal = "close" if position else "open"
        return f"edit {self.element.id} states=[{states}]\n{terminal} {self.element.id} 1"

    def set_free(self, is_free: bool) -> str:
        return "\n".join(f"{'enable' if is_free else 'disable'} {each}" for each in self.controls)


Control = TapChanger | Capacitor


def read_controls(engine: Engine, elements: Sequence[Element]) -> list[Control]:
    circuit, by_id = engine.circuit, {each.id: each for each in elements}
    found: dict[str, Control] = {}
    for name in [each.Name for each in circuit.RegControls]:
        control, trafos = circuit.RegControls, circuit.Transformers
        control.Name = name
        if element := by_id.get(f"transformer.{control.Transformer.lower()}"):
            winding, most = control.TapWinding - 1, control.MaxTapChange
            is_reversible = control.IsReversible
            trafos.Name, trafos.Wdg = element.name, winding + 1
            step = (trafos.MaxTap - trafos.MinTap) / trafos.NumTaps
            low, high = (int(round((tap - 1) / step, 6)) for tap in (trafos.MinTap, trafos.MaxTap))
            found[element.id] = TapChanger(
                element, f"regcontrol.{name}", winding, step, low, high, most, is_reversible
            )
    controls_of = defaultdict(list)
    for each in circuit.CapControls:
        controls_of[each.Capacitor.lower()].append(f"capcontrol.{each.Name}")
    for element in elements:
        if element.kind == "capacitor" and element.is_shunt:
            bank = circuit.Capacitors
            bank.Name = element.name
            controls, steps = tuple(controls_of[element.name]), bank.NumSteps
            found[element.id] = Capacitor(
                element, controls, steps, bank.kvar / steps / 1e3, bank.IsDelta
            )
    return list(found.values())
