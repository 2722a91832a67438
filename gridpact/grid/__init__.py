"""The feeder, its power flow and its controllers. Nothing here does I/O."""
