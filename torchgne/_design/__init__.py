"""Subsidies and insurance, found by gradient descent through the equilibrium."""
