"""The versions that a result records."""

__version__ = "0.6.0"
ENVIRONMENT_VERSION = "aloha_v0"
