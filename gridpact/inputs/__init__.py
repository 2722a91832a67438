"""Reading sites, profiles and prices from the files that people have."""
