"""Playing many slots, and counting."""
