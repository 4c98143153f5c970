"""The implicit method in tensor operations, for any device and every kind of derivative.

It works on a whole batch at once, in the blocks of ``network/base.py``. Read ``problem.py`` for the
map T, ``forward.py`` for a solve and ``implicit.py`` for its derivatives.
"""
