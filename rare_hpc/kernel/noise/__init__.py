"""A path as a function of its noise, for every kind of model; and moves of that noise."""
