"""python -m dcnet."""

import sys

from dcnet._cli import main

if __name__ == "__main__":
    sys.exit(main())
