"""What a command has found, and how that is shown on the terminal and on a web page."""
