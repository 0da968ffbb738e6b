"""What the figures show."""

import numpy as np
from networks import packets

from aloha_env import load_scenario
from aloha_env.baselines.names import POLICIES
from aloha_env.benchmark import grid, sweep
from aloha_env.benchmark.comparison import default_policies
from aloha_env.benchmark.figures.sweep_chart import sweep_chart
from aloha_env.support.plotting import style_of, styles_of


def test_a_sweep_is_drawn_against_what_it_varied(tmp_path):
    cells = grid([packets([0.1] * 2)], ["tdma"], users=[2, 3], loads=[0.5, 1, 2], effort=0.02)
    records = sweep(cells, tmp_path, workers=1)
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    _, of_three = sweep_chart(cells, records).subfigs
    assert of_three.get_suptitle().endswith("3 agents")
    (bound, queue, _), (_, throughput, _), (delay, _), _ = (axis.get_lines() for axis in of_three.axes)
    load = np.array([0.15, 0.3, 0.6])
    assert np.allclose(throughput.get_data(), [load, load], rtol=0.02)
    assert np.allclose(delay.get_ydata(), 1 + 1 / (1 - load), rtol=0.03)  # that of TDMA among three
    assert (bound.get_ydata() < queue.get_ydata()).all()
    sweep(cells[:1], tmp_path, workers=1)
    assert not (tmp_path / "sweep.png").exists()


def test_policies_can_be_told_apart():
    assert len({(style_of(name)["color"], style_of(name)["marker"]) for name in POLICIES}) == len(POLICIES)
    for scenario in ("symmetric-5", "bursty-20", "churn", "any-load", "wifi"):
        styles = styles_of(default_policies(load_scenario(scenario))).values()
        assert len({(style["color"], style["linestyle"]) for style in styles}) == len(styles)
