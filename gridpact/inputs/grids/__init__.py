"""Sites from the grid models of pandapower and SimBench."""
