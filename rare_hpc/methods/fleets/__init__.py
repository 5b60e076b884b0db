"""Methods for models with fleets."""
