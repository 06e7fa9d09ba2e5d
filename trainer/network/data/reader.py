"""What a trained model remembers of its table, so that later ones are read the same way."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.readings import ColumnRoles, Readings, read_later
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table

_ROLES = ("time", "sensor", "value")


@dataclass(frozen=True)
class Exposure:
    """How training gave the exposure, which is how long each count was counted for."""

    typical: float | None = None  # the median, which the model calls 1; None if there was none
    column: str | None = None  # the column that held it, unless it came in a table of its own

    def of_rows(self, table: Table) -> FloatArray:
        """Each row's exposure relative to the typical one, which stands in for a missing one."""
        column = next((c for c in (self.column, "exposure") if c and c in table), None)
        if self.typical is None or column is None:
            return np.ones(len(table))
        given = table.numbers(column)
        if (given < 0).any():
            row = table.where_is(int((given < 0).argmax()))
            raise InputError(f"{row}: the exposure is negative. Correct it.")
        return np.nan_to_num(given / self.typical, nan=1)


@dataclass(frozen=True)
class Reader:
    """Reads later tables onto the model's clock and sensors.

    columns: those that were named in training, which serve again if a table has them.
    """

    clock: Clock
    sensors: list[str]
    counts: bool
    columns: ColumnRoles
    exposure: Exposure

    def named(self, table: Table, roles: ColumnRoles) -> ColumnRoles:
        """`roles`, completed by those of training's columns that the table has."""
        roles = replace(roles, absent_zero=self.columns.absent_zero, inputs=self.columns.inputs)
        remembered = {role: getattr(self.columns, role) for role in _ROLES}
        remembered["exposure"] = self.exposure.column
        for role, column in remembered.items():
            if getattr(roles, role) is None and column is not None and column in table:
                roles = replace(roles, **{role: column})
        return roles

    def read(
        self,
        source: Source,
        options: ReadOptions | None,
        roles: ColumnRoles,
        newcomers: bool = False,
    ) -> Readings:
        """Readings with a column for each of the model's sensors, and exposure in its own unit.

        newcomers: other sensors follow those, and are not left out.
        """
        table, typical = read_table(source, options), self.exposure.typical
        roles = self.named(table, roles)
        if typical is not None and roles.exposure is None:
            raise InputError(
                f"the model was trained with an exposure, and {table.name} has none. "
                "Give it with --exposure, in the same unit."
            )
        if typical is None and roles.exposure is not None:
            raise InputError(
                "the model was trained with no exposure, so this one has no unit. "
                "Leave out --exposure, or train with it too."
            )
        read = read_later(
            table, None, roles, self.clock, self.sensors, counts=self.counts, newcomers=newcomers
        )
        return replace(read, exposure=read.exposure / (typical or 1))

    def to_record(self) -> Record:
        columns = {role: getattr(self.columns, role) for role in (*_ROLES, "absent_zero")}
        columns |= {"inputs": list(self.columns.inputs)} if self.columns.inputs else {}
        values = {"sensors": self.sensors, "counts": self.counts, "columns": columns}
        return Record(values | {"exposure": asdict(self.exposure)}).nest(clock=self.clock)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values = record.values
        exposure = Exposure(**values["exposure"])
        require(exposure.typical is None or exposure.typical > 0)
        clock, sensors = Clock.from_record(record.part("clock")), list(map(str, values["sensors"]))
        columns = ColumnRoles(**values["columns"])
        columns = replace(columns, inputs=tuple(map(str, columns.inputs)))
        return cls(clock, sensors, bool(values["counts"]), columns, exposure)
