"""The configuration file: its schema, strict loading, and the plain settings that result."""
