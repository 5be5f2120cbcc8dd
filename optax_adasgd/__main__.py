"""`python -m optax_adasgd`, the same as the command `adasgd`."""

import sys

from optax_adasgd.cli import main

if __name__ == "__main__":
    sys.exit(main())
