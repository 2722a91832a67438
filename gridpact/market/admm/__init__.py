"""The steps of ADMM that clear a slot's market: the parties' and the PCC's."""
