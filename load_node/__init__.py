"""The `load-node` program: a customer with neither generation nor a battery."""

import os

# A node's arrays are tiny, and a pool of threads would only cost memory.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
