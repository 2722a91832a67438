"""Seeded lives of a site: what happens to one over the years, and whether its bills stay right."""
