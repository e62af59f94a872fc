"""The folder of public data sets, which the repository does not hold. The Makefile lists its files."""

import os
from pathlib import Path

DATA = Path(os.environ["TEST_DATA"]) if os.environ.get("TEST_DATA") else None
