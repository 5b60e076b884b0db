"""Mutation for models whose equations we cannot read."""
