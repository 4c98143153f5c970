"""The unrolled method: the paper's Algorithm 2, with autograd through every step."""
