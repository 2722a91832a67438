"""One file for each command, with its arguments and its output. The work is done elsewhere."""
