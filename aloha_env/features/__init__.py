"""Exact counts of what one user has observed, and the named inputs that cells and other learners get from them."""
