"""``python -m rhd_dask`` is ``rhd``."""

import sys

from rhd_dask.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
