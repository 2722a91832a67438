"""How a node takes new settings and software from its site, and tells how it is."""
