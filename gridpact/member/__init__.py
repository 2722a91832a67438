"""What every home runs, DER or load: offers, consent, metering and following setpoints."""
