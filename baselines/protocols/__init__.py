"""Access protocols. Each sees only one user's observations."""
