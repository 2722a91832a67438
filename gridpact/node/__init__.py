"""Everything between a state machine and the world: configuration, storage, MQTT and the event loop."""
