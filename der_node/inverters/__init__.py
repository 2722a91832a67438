"""The drivers of inverters and batteries."""
