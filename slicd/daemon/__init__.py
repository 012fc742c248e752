"""The running service: tasks, threads, signals and systemd around the engine."""
