"""Finding an equilibrium, and differentiating it."""
