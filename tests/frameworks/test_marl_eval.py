"""Our curves through marl-eval's own pipeline."""

import numpy as np
import pytest

from aloha_env import AlohaWarning
from aloha_env.benchmark.sweeps.curves import Run, marl_eval_document

pytestmark = pytest.mark.frameworks


def line(seed, end):
    """Its queue falls by one in a million steps."""
    return Run(seed, np.linspace(0, end, 5), 20 + seed - np.linspace(0, end, 5) / 1e6)


def test_methods_with_other_seeds_and_lengths_share_one_axis():
    from marl_eval.utils import data_processing_utils as tools

    methods = {"long": [line(seed, 16e6) for seed in (0, 1, 2)], "short": [line(seed, 2e6) for seed in (7, 5)]}
    with pytest.warns(AlohaWarning, match="seed 2 of long|ends at 2,000,000|different methods") as notices:
        document = marl_eval_document({"first": methods, "second": {"short": methods["short"]}})
    assert len(notices) == 3
    processed = tools.data_process_pipeline(document, [])
    _, over_time = tools.create_matrices_for_rliable(processed, "aloha", [])
    for name, seeds in (("long", [0, 1]), ("short", [5, 7])):
        expected = 20 + np.array(seeds)[:, None] - np.linspace(0, 2, 5)
        assert over_time["mean_return"][name][:, 0] == pytest.approx(-expected)
