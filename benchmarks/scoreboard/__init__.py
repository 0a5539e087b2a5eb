"""Every feature's time beside its fastest peer's. Run `python -m benchmarks.scoreboard --help`."""
