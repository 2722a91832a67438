"""The drivers of meters, one for each protocol, and what they share."""
