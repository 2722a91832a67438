"""Clocks, meters and inverters."""
