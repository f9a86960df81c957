"""Who may come in: accounts, passwords, tokens and certificates."""
