"""Insurance: the best contracts, and what contracts of the user's own would do.

``design`` checks its options into an ``insurer``, which hands a ``problem`` to the search and makes
a ``deal`` of the result. ``market`` holds the economics of a contract.
"""
