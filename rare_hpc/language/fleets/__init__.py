"""Many like agents in one description. See docs/fleets.md."""
