"""`slicd check`: faults of wiring and configuration, each with the edit that mends it."""
