"""The attention rules of ``_core/attention``, each for one row at a time.

A rule is a class of static functions that take a ``Row``; ``RuleTable`` in ``state.py`` says what
each must do. A rule on tensors names its class here in its attribute ``kernel``.
"""
