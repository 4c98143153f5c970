"""Figures. ``torchgne.plot`` is the public face."""
