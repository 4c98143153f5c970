"""Learning the price of attention from what players are seen to do."""
