"""Fitting a price or a budget of attention: ``fit_alpha`` and ``fit_beta``.

"Level" stands for alpha or beta, whichever is fitted, and "mode" names which of the two it is.
In the order in which a fit uses them:

- ``fit`` checks the arguments, and builds the ``observations`` and the ``unknowns``.
- ``estimator`` chooses the route. If exact attention explains the data, the level has ``bounds``,
  which ``exact`` combines over snapshots and groups. Otherwise the data are noisy, and:
- ``start`` guesses each level, and ``stages`` maximizes the ``likelihood`` times the prior.
  Between stages, ``scales`` estimates the sizes of errors and effects from a ``linearization``.
- ``laplace`` gives the covariance at the optimum, and ``inference`` the intervals and statuses.
- ``diagnostics`` adds notes, and ``result`` is what the user gets.
"""
