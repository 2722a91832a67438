"""Turning a site file into each node's keys and configuration."""
