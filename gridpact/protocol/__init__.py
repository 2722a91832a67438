"""What both ends of the wire share: messages, signatures, records and checks. Nothing here does I/O."""
