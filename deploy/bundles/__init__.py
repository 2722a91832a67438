"""`gridpact provision`: each node's settings, keys and software."""
