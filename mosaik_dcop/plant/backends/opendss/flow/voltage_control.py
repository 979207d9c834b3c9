"""Find the Q at which generators hold their voltages. The engine does that only roughly."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

_MOST_STEPS = 12
_PAST_RANGE_MVAR = 1e-6
"""A generator that cannot hold its voltage ends this far past its range, for the plant to see."""


class Holder(NamedTuple):
    """A following source that holds the mean voltage of some nodes."""

    source: int
    nodes: np.ndarray
    vm_v: float
    low_mvar: float
    high_mvar: float


class VoltageControl:
    """Broyden's method, which starts from the last solution of the same generators."""

    def __init__(self) -> None:
        self._known: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def settle(
        self,
        holders: Sequence[Holder],
        error_pu: Callable[[np.ndarray], np.ndarray],
        probe_mvar: float,
        tolerance_pu: float,
    ) -> bool:
        """`error_pu` solves with each one's Q, or gives NaN. Returns whether it has solved."""
        key = tuple(each.source for each in holders)
        low_mvar = np.array([each.low_mvar for each in holders]) - _PAST_RANGE_MVAR
        high_mvar = np.array([each.high_mvar for each in holders]) + _PAST_RANGE_MVAR
        if key in self._known:
            q_mvar, slopes = self._known.pop(key)
            error = error_pu(q_mvar)
        else:
            q_mvar = np.clip(0, low_mvar, high_mvar)
            probes = np.array([error_pu(q_mvar + probe_mvar * each) for each in np.eye(len(key))])
            slopes = (probes - (error := error_pu(q_mvar))).T / probe_mvar
        for _ in range(_MOST_STEPS):
            if np.isnan(slopes).any():
                return False
            is_free = np.where(error > 0, q_mvar > low_mvar, q_mvar < high_mvar)
            if not abs(error[is_free]).max(initial=0) > tolerance_pu:
                break
            wanted_mvar = q_mvar.copy()
            wanted_mvar[is_free] -= np.linalg.lstsq(slopes[is_free][:, is_free], error[is_free])[0]
            wanted_mvar = wanted_mvar.clip(low_mvar, high_mvar)
            if not (step_mvar := wanted_mvar - q_mvar).any():
                break
            before, q_mvar, error = error, wanted_mvar, error_pu(wanted_mvar)
            surprise = error - before - slopes @ step_mvar
            slopes = slopes + np.outer(surprise, step_mvar / (step_mvar @ step_mvar))
        if is_solved := bool(np.isfinite(error).all()):
            self._known[key] = q_mvar, slopes
        return is_solved
