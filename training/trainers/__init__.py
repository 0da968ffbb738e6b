"""`aloha-env train`: its recipes, its run folder, and the training itself."""
