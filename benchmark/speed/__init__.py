"""What `aloha-env speed` measures."""
