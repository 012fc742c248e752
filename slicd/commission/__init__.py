"""Commissioning: proposing a configuration from data, and verifying one against data."""
