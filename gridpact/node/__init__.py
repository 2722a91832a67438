"""What runs any state machine: its configuration, clock, log and event loop."""
