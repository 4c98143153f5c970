"""How players spend attention: exactly, smoothly, or by proximal steps."""
