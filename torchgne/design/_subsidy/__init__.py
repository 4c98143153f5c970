"""Subsidies: the best one for a budget, and one of the user's own.

``design`` checks its options into a ``planner``, which hands a ``problem`` to the search and makes
a ``plan`` of the result. ``lever`` says what a subsidy changes and costs. ``curve`` repeats the
design over budgets, and ``swaps`` changes who is funded under a limit on their number.
"""
