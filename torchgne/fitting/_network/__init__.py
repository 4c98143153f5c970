"""Learning who influences whom from snapshots of returns and investment."""
