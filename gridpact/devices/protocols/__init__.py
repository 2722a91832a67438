"""The ways to reach a device, which the drivers of meters, inverters and loads share."""
