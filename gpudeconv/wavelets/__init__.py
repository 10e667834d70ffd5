"""Filter design and band geometry, on the host."""
