"""The parts of `make bench-state`. See "State" in docs/performance.md."""
