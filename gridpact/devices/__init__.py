"""How devices are described and read: their interfaces, their settings, and the drivers of meters."""
