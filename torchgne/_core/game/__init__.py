"""A game's parameters and their checks."""
