"""A regular package, since Ciw installs one of this name that would otherwise come first."""
