"""`python -m zoro.bench`, the same as `zoro-bench`."""

from .cli import main

raise SystemExit(main())
