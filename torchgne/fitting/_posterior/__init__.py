"""What all fits share: estimates with intervals, normal approximations, and draws from them."""
