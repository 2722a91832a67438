"""A whole site on one machine: a simulated grid and devices, real nodes, and faults."""

import gridpact  # noqa: F401  (it keeps this package's old names importable)
