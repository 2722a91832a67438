"""Each command's arguments. The work is done elsewhere."""
