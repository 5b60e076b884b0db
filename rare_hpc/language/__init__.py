"""The model language: expressions, models, and what can be derived from them."""
