"""The `der-node` program: a customer with generation or a battery."""
