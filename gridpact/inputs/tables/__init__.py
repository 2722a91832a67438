"""Making sense of a sheet: its layout, its headers and its numbers."""
