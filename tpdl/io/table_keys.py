"""Keys of a source that say how its table is written."""

from tpdl.schema import Settings


class TableKeys(Settings):
    """What a table may leave ambiguous."""

    encoding: str | None = None
