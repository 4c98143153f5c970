"""Subsidies: the best one for a budget, one of the user's own, and the cheapest that tips.

``design`` checks its options into a ``planner``, which hands a ``problem`` to the search and makes
a ``plan`` of the result. ``lever`` says what a subsidy changes and costs. ``curve`` repeats the
design over budgets, and ``tipping`` states a problem of its own.
"""
