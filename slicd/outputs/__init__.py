"""Where snapshots go: MQTT, metrics, the state file and reports."""
