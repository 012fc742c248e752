"""A power network with PMUs whose errors are known, for demonstrations, studies and tests."""
