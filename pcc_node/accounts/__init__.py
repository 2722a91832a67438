"""After a slot: taking meter readings, billing them, and getting commits and bills to the homes."""
