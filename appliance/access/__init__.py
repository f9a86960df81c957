"""Authentication: accounts, passwords, bearer tokens and TLS certificates."""
