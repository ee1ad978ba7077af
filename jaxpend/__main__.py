"""`python -m jaxpend`."""

from .cli import main

raise SystemExit(main())
