"""Mosquitto's configuration, access rules and certificates, and the embedded fallback."""
