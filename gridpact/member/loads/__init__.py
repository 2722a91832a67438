"""A home's cars and heat: what their owner needs, and switching them."""
