"""The `cdash` command: the one place that wires plans, devices and the simulator together."""
