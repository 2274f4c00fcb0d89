"""`python -m tpdl`, the same as the `tpdl` command."""

import sys

from tpdl.cli import main

if __name__ == "__main__":
    sys.exit(main())
