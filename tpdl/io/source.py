"""One entry of a data file: where the values are, and what the file does not say about them."""

from typing import Literal

from tpdl.io.table_keys import TableKeys

Step = Literal["day", "month"]


class Source(TableKeys):
    """A grid or a table on disk."""

    path: str | list[str]
    var: str | None = None
    units: str | None = None
    quantity: str | None = None
    product: str | None = None
    start: str | None = None
    day_end: float | None = None
