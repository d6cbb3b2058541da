"""Private. The ``ddpgd`` command."""
