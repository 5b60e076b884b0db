"""A model that is one call of a function."""
