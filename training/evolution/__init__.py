"""A learner that needs no gradients: it searches for the weights of a cell, and scores whole runs."""
