"""The target as a union of parts: their names, and which of them share no randomness."""
