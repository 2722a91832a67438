"""The `gridpact` command."""

import os

# The arrays are small, and on few cores a pool of threads only slows them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
