"""The one training loop, which fitting, design and users' own models share."""
