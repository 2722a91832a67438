"""The electrical loop at the PCC: readings in and setpoints out, once a tick."""
