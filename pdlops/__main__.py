"""``python -m pdlops``."""

import sys

from pdlops.cli import main

if __name__ == "__main__":
    sys.exit(main())
