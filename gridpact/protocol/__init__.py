"""The nodes as state machines: an event and a time go in, records and messages come out. No I/O."""
