"""``python -m dolfinx_ddpgd`` is the ``ddpgd`` command."""

from ._cli import main

raise SystemExit(main())
