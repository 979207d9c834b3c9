"""The frequencies at which plans are rejected and relays act, and the loads that a stage sheds."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.frequency.settings import FrequencySettings, SheddingStage
from mosaik_dcop.protocol import Conditions, Loads
from mosaik_dcop.topology import shedding

_BAND = 0.02
_COLLAPSE = 0.05
_COLLAPSE_MARGIN = 0.01
_STAGES, _STAGE_GAP, _STAGE_SHARE = 5, 0.004, 0.1
_CURTAIL_FROM = 0.004


@dataclass(frozen=True)
class Thresholds:
    nominal_hz: float
    f_min_hz: float
    """A plan may not reach the first shedding stage either."""
    f_max_hz: float
    max_rocof_hz_per_s: float
    stages: tuple[SheddingStage, ...]
    curtail_above_hz: float
    collapse_below_hz: float
    collapse_above_hz: float

    def deviation(self, f_hz: float) -> float:
        return f_hz / self.nominal_hz - 1

    def hz(self, deviation: float) -> float:
        return self.nominal_hz * (1 + deviation)


def read_thresholds(settings: FrequencySettings, net_hz: float) -> Thresholds:
    """The settings with their defaults, which follow from the nominal frequency."""
    nominal_hz = settings.nominal_hz or net_hz
    f_min_hz = settings.f_min_hz or nominal_hz * (1 - _BAND)
    f_max_hz = settings.f_max_hz or nominal_hz * (1 + _BAND)
    stages = settings.shedding
    if stages is None:
        top_hz = min(f_min_hz, nominal_hz * (1 - _BAND))
        levels_hz = top_hz - nominal_hz * _STAGE_GAP * np.arange(1, _STAGES + 1)
        stages = tuple(
            SheddingStage(below_hz=level_hz, share=_STAGE_SHARE)
            for level_hz in levels_hz[levels_hz > (settings.collapse_below_hz or 0)].tolist()
        )
    lowest_hz = min([f_min_hz, *(stage.below_hz for stage in stages)])
    margin_hz = nominal_hz * _COLLAPSE_MARGIN
    below_hz = min(nominal_hz * (1 - _COLLAPSE), lowest_hz - margin_hz)
    above_hz = max(nominal_hz * (1 + _COLLAPSE), f_max_hz + margin_hz)
    below_hz, above_hz = (
        settings.collapse_below_hz or below_hz,
        settings.collapse_above_hz or above_hz,
    )
    curtail_hz = settings.curtailment.above_hz or nominal_hz * (1 + _CURTAIL_FROM)
    nominal, collapse = ("nominal_hz", nominal_hz), ("collapse_below_hz", below_hz)
    _require_rising(
        collapse,
        ("f_min_hz", f_min_hz),
        nominal,
        ("f_max_hz", f_max_hz),
        ("collapse_above_hz", above_hz),
    )
    _require_rising(nominal, ("curtailment.above_hz", curtail_hz))
    for number, stage in enumerate(stages):
        _require_rising(collapse, (f"shedding[{number}].below_hz", stage.below_hz), nominal)
    return Thresholds(
        nominal_hz,
        max([f_min_hz, *(stage.below_hz for stage in stages)]),
        f_max_hz,
        settings.max_rocof_hz_per_s,
        stages,
        curtail_hz,
        below_hz,
        above_hz,
    )


def _require_rising(*named_hz: tuple[str, float]) -> None:
    for (low_key, low_hz), (high_key, high_hz) in pairwise(named_hz):
        if low_hz >= high_hz:
            raise InputError(
                f"frequency: {low_key} ({low_hz:g} Hz) must be below {high_key} ({high_hz:g} Hz)"
            )


def shed(
    loads: Loads, conditions: Conditions, drawn_mw: np.ndarray, share: np.ndarray, part: float
) -> np.ndarray:
    """The shares that remain once `part` of `drawn_mw` has gone, lowest priority first.

    A load is cut back as far as its least share; beyond that it goes whole.
    """
    share, lacking_mw = share.copy(), part * drawn_mw[drawn_mw > 0].sum()
    free = np.flatnonzero((drawn_mw > 0) & loads.switchable & (conditions.load_forced < 0))

    def rank(load: int, lacking_mw: float) -> tuple[bool, float]:
        """Shed the largest load that fits into the lacking MW; if none fits, the smallest."""
        is_too_large = drawn_mw[load] > lacking_mw
        return is_too_large, drawn_mw[load] if is_too_large else -drawn_mw[load]

    least_share = loads.least_share
    for level in np.unique(loads.priority[free]):
        peers = free[loads.priority[free] == level].tolist()
        left, lacking_mw = shedding.shed(peers, lacking_mw, share, drawn_mw, least_share, rank)
        share[list(left)] = list(left.values())
    return share
