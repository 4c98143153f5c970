"""The declaration of each command: its flags and its help. Nothing here loads PyTorch."""
