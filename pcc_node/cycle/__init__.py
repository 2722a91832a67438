"""The market that the PCC runs for each slot, from opening it to the commit."""
