"""The `pcc-node` program: the utility's node at the transformer, or a region's coordinator."""

import os

# A node's arrays are tiny, and a pool of threads would only cost memory.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
