"""A read-only view of a ledger and, where one is running, of its PCC."""
