"""Pictures of results."""

from aloha_env.support.exports import lazily

__getattr__ = lazily(__name__, {".paper": "result_figures policy_figure"})
