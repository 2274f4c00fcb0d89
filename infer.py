"""The same as `tpdl infer`."""

import sys

from tpdl.cli import main

if __name__ == "__main__":
    sys.exit(main(["infer", *sys.argv[1:]]))
