"""Keys of a source that say how its table is written."""

from typing import Any, Literal

import pydantic

from tpdl.schema import Settings

Role = Literal[
    "station", "time", "year", "month", "day", "doy", "hour", "minute", "variable", "flag",
    "lat", "lon", "elevation", "name", "fold",
]  # fmt: skip


class TableKeys(Settings):
    """What a table may leave ambiguous.

    Attributes:
        date_format: In `strptime` codes, such as "%d/%m/%Y".
        missing: Further codes for a missing value.
        columns: The name of the column that plays a role, where tpdl does not recognise it.
        layout: Without a station column, whether the columns are stations ("wide") or the
            variables of one station ("single").
        stamp: Which end of its interval the time of a sub-daily record marks.
        shift_days: Added to every date; -1 moves a morning reading to the day before.
        keep_flags: Flags whose values are kept, although they are masked by default.
        drop_flags: Flags whose values are masked, although they are kept by default.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    missing: list[str] | None = None
    sheet: str | None = None
    columns: dict[Role, str] | None = None
    layout: Literal["wide", "single"] | None = None
    stamp: Literal["start", "end"] | None = None
    shift_days: int | None = pydantic.Field(default=None, ge=-31, le=31)
    keep_flags: list[str] | None = None
    drop_flags: list[str] | None = None

    @pydantic.field_validator("missing", "keep_flags", "drop_flags", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | int | float) else value
