"""`Times`: a column of instants with their local clock, and its formatting as text."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tables.cells.arrow import as_text
from kriglet.trainer.tables.times import zones


@dataclass(frozen=True, eq=False)
class Times:
    """One time for each row, with NaN where it is missing.

    seconds: (n,) seconds from 1970 in UTC; or the numbers as written, if not `is_date`.
    local: (n,) the same on the local clock, so that `local % 86400` is the time of day.
    is_date: False for plain numbers, such as an hour index or a frame.
    zone: the time zone, if one is known.
    has_offsets: whether the file or the zone ties the clock to UTC.
    """

    seconds: FloatArray
    local: FloatArray
    is_date: bool
    zone: str | None = None
    has_offsets: bool = False

    def __len__(self) -> int:
        return len(self.seconds)

    def take(self, rows: ArrayLike) -> "Times":
        index = np.asarray(rows)
        return replace(self, seconds=self.seconds[index], local=self.local[index])

    def at(self, seconds: ArrayLike) -> "Times":
        """Other instants on the same clock. Without a zone, the last offset seen carries on."""
        instants = np.atleast_1d(np.asarray(seconds, dtype=float))
        offsets = np.zeros(len(instants))
        if self.zone is not None:
            offsets = zones.offsets_at(instants, self.zone)
        elif self.has_offsets:
            order = np.argsort(self.seconds)[: np.count_nonzero(~np.isnan(self.seconds))]
            before = np.searchsorted(self.seconds[order], instants, side="right") - 1
            offsets = np.rint(self.local - self.seconds)[order[np.maximum(before, 0)]]
        return replace(self, seconds=instants, local=instants + offsets)

    def format(self, seconds: ArrayLike | None = None) -> list[str]:
        """These times, or other seconds, as ISO dates on the local clock or as plain numbers."""
        times = self if seconds is None else self.at(seconds)
        if not self.is_date:
            return list(as_text(pa.array(times.seconds)).to_pylist())
        micro = np.rint(np.nan_to_num(times.local) * 1e6).astype(np.int64)
        unit = "us" if (micro % 1000).any() else "ms" if (micro % 10**6).any() else "s"
        text = as_text(pa.array(micro.astype("M8[us]").astype(f"M8[{unit}]")))
        if self.has_offsets:
            minutes = np.rint(np.nan_to_num(times.local - times.seconds) / 60).astype(int)
            known, codes = np.unique(minutes, return_inverse=True)
            marks = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in known]
            text = pc.binary_join_element_wise(text, pa.array(marks, pa.string()).take(codes), "")
        return list(pc.if_else(np.isnan(times.seconds), "", text).to_pylist())
