"""The simulator, a broker and the real daemon together on loopback, faster than real time."""
