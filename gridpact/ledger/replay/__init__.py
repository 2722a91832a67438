"""Verifying a ledger, asking what else might have happened, and playing it onto a broker."""
