"""The command line and its reports.

A command passes through four rooms:

- ``flags/`` declares it and its help, and gathers what was typed into a dataclass of ``options``.
  Neither loads PyTorch, so ``--help`` and a mistyped flag are answered at once.
- ``inputs/`` makes a game from the network, the players' columns and any earlier fit.
- ``commands/`` calls the library, and says what it found in a ``Report``.
- ``report/`` turns that into lines for the terminal, and into a web page.

A ``Session`` ties them together: it reads the inputs, keeps the notes, and writes the results.
"""
