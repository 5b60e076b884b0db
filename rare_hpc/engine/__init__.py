"""The level loop, and the ranks that run it."""
