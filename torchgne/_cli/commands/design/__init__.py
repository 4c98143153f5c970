"""The work of the ``torchgne design`` commands."""
