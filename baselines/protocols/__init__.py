"""Access protocols, one in each file. Each sees only one user's observations."""
