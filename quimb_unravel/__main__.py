"""``python -m quimb_unravel`` runs the command."""

from .cli import main

raise SystemExit(main())
