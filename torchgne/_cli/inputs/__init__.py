"""From the files that a command is given to a game."""
