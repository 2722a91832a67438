"""The `load-node` program: a customer with neither generation nor a battery."""
