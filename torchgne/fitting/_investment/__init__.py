"""Fitting the strength of influence to investment alone: ``fit_investment``.

Start with ``spatial_lag``, which states the model and gives its likelihood at one price of
attention. ``likelihood`` searches over the price, ``fit`` checks the arguments and builds the
``result``, and ``diagnostics`` tests the assumptions.
"""
