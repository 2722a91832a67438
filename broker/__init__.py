"""Mosquitto's configuration and access rules, and the embedded fallback."""
