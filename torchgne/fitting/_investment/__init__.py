"""Fitting the strength of influence to investment alone: ``fit_investment``.

There are two estimators. Each returns an ``estimate.Estimate``, of which ``fit`` makes the
``result``.

- Players answer each other at once: ``spatial_lag`` states that model, ``likelihood`` searches over
  the level of attention, and ``simultaneous`` is the estimator.
- Players answer the last snapshot: ``panel`` has the usable rows, ``regression`` fits them at one
  level of attention, and ``lagged`` is the estimator.

``perception`` says what players see at each level, and ``evidence`` whether the data show that
they see less than everything. ``diagnostics`` tests the other assumptions.
"""
