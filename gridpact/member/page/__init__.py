"""The household's own page and its JSON API, served by its node from its own store."""
