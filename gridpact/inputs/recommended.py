"""The terms that a new site file starts with."""

RECOMMENDED_TERMS = """\
[market]
sharing = true              # whatever is exported and imported in the same slot is traded
seller_share = "scarcity"   # the seller's part of the gain on each kWh; or a number such as 0.5
alpha = 0.0                 # the most of each local price that the utility pays for the buyer
grid_fee = 0.0              # per local kWh, to the utility

[control]
controller = "plan"         # or "min-loss", "cbsc" or "peak-shaving"
curtail = false             # may PV be shed to hold the grid's limits?

[timing]
slot_minutes = 60           # or 30 or 15
"""
