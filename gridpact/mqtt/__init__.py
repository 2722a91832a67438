"""MQTT: a broker's address, a packet, and a connection that keeps coming back."""
