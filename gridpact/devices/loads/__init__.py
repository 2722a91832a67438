"""The drivers of chargers, heat pumps and water heaters."""
