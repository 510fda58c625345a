"""``python -m jaxde``."""

import sys

from jaxde.cli import main

if __name__ == "__main__":
    sys.exit(main())
