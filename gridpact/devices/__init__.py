"""Clocks, meters and inverters: the interfaces, the testbed's stand-ins and the drivers of real ones."""
