"""Policies that are tables."""

from aloha_env.support.exports import lazily

# Programs and pickles from when this package was one module name these.
__getattr__ = lazily(__name__, {".table": "Table check_entries", ".policy": "TablePolicy", ".agent": "TableAgent"})
