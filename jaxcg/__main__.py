"""`python -m jaxcg`: the same as the `jaxcg` command."""

import sys

from jaxcg.bench.cli import main

if __name__ == "__main__":
    sys.exit(main())
