"""What a user can say about a table that the file itself leaves open."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

AngleUnit = Literal["deg", "rad"]
VoltageUnit = Literal["V", "kV"]
CurrentUnit = Literal["A", "kA"]
VoltageBasis = Literal["phase", "line"]
DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True)
class ReadOptions:
    """None means: take it from the file, or settle it from the data where that is clear.

    Each field is a command-line option of the same name, such as `--angle-unit`.
    """

    angle_unit: AngleUnit | None = None
    voltage_unit: VoltageUnit | None = None
    current_unit: CurrentUnit | None = None
    voltage_basis: VoltageBasis | None = None  # line to neutral, or line to line
    date_order: DateOrder | None = None  # of dates such as 01/02/2026
    rate: float | None = None  # frames a second, for rows that share a rounded timestamp
    start: datetime | None = None  # of a table whose times carry no date; UTC if naive
    encoding: str | None = None
