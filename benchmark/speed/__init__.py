"""What `aloha-env speed` measures."""

from aloha_env.support.exports import lazily

__getattr__ = lazily(__name__, {".races": "measure_speed median_rates table_work"})
