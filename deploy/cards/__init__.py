"""`gridpact flash`: a bundle on an SD card, and what its first boot runs."""
