"""`python -m pandapower_impid` is the `impid` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
