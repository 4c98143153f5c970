"""The cheapest way out of a trap.

A subsidy tips the network if play, started at the least equilibrium under the subsidy, settles at
the greatest equilibrium once the subsidy is withdrawn. So each trial takes two solves.

- ``top_up`` is a rule that gives a first answer: a weak subsidy, raised for whoever stays behind.
- ``problem`` states the task for the search, which starts from that answer, and bounds its work.
- ``design`` is ``tipping_subsidy``.
"""
