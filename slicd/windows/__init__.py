"""Frames in, sliding windows out: time alignment, screening and per-slice sums."""
