"""A whole site on one machine: a simulated grid and devices, real nodes, and faults."""
