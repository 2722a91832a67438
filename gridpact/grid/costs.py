"""What `min-loss` counts against a dispatch, in kW of losses."""

# How often the limits may be linearised again at a new power flow.
MOST_PASSES = 8
# Curtailing never pays for itself in losses, so it only serves a limit.
CURTAILING_A_KW = 1.0
A_KVA_TOO_MANY = 30.0
A_PERCENT_OF_VOLTAGE = 2000.0
# Under `stays_near`, what the last kW costs: of a battery's range, which is less than shedding any, and of the PV.
ALL_OF_A_RANGE = 0.9
ALL_OF_THE_PV = 10.0
# A curvature too small to move the optimum, which shares the work among the DERs on one bus.
TIE_BREAK = 1e-8
