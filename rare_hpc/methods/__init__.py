"""Methods as configurations of the level loop, and the pilots that fill in their settings."""
