"""The same as `tpdl train`."""

import sys

from tpdl.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
