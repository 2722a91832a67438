"""A pandapower network as a feeder with customers. SimBench's grids are such networks too."""
