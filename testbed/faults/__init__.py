"""Faults for simulated nodes and for real processes, and what must hold in spite of them."""
