"""``python -m torchgne``."""

from ._cli.main import main

raise SystemExit(main())
