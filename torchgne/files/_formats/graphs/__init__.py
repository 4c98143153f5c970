"""Formats that were made for graphs, each read into a ``Listing``."""
