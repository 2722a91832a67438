"""A feeder whose homes sit on single phases: its model, power flow, control and envelopes."""
