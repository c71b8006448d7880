"""`python -m distfem` is the `distfem` command."""

import sys

from distfem.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
