"""From the levels' tallies to an answer, with its interval and its warnings."""
