"""A utility table indexed by integer totals."""

from dataclasses import dataclass
from typing import Any

Index = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """The best utility for each total, with one axis per period. -inf marks an impossible total."""

    values: Any
    """A float64 array: NumPy's, or CuPy's while the table is on the GPU. Never NaN or +inf."""
    low: Index
    """The total that the first cell stands for."""

    def __post_init__(self) -> None:
        if not self.low or len(self.low) != self.values.ndim:
            raise ValueError(
                f"a table needs one lowest total per axis, not {self.low} "
                f"for the shape {self.values.shape}"
            )

    @property
    def high(self) -> Index:
        """The total that the last cell stands for."""
        return tuple(low + size - 1 for low, size in zip(self.low, self.values.shape, strict=True))

    def between(self, low: Index, high: Index) -> Any:
        """A view of the cells from total `low` to total `high`, both of which are in the table."""
        ends = zip(low, high, self.low, strict=True)
        return self.values[tuple(slice(start - at, end - at + 1) for start, end, at in ends)]
