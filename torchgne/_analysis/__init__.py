"""What the paper computes besides the equilibrium. ``torchgne.analysis`` is the public face."""
