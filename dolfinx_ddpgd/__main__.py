"""``python -m dolfinx_ddpgd`` is the ``ddpgd`` command."""

from .cli.commands import main

raise SystemExit(main())
