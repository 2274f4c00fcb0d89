"""A small synthetic plateau, written as the files that a user would bring.

`land` shapes the terrain, `weather` plays days and months over it, `products` observes them with
the faults of real products, and `files` writes those in their providers' formats.
"""

from tpdl.synthetic.files import write_plateau

__all__ = ["write_plateau"]
