"""How devices are described, read and steered: their interfaces, their settings, and what all drivers share."""
