"""Clearing and settling one slot. Nothing here does I/O."""
