"""The `der-node` program: a customer with generation or a battery."""

import os

# A plan's arrays are tiny, and a pool of threads would only cost memory.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
