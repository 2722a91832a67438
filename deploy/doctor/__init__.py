"""`gridpact doctor`: checking a node and its devices where they are."""
