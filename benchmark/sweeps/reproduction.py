"""Redo the paper's experiments."""

from dataclasses import asdict
from typing import Any

from aloha_env.benchmark.figures import paper as figures
from aloha_env.benchmark.sweeps.cells import grid
from aloha_env.benchmark.sweeps.running import sweep
from aloha_env.policies import solve
from aloha_env.scenarios.settings import SYSTEMS
from aloha_env.scenarios.toml_files import load_scenario
from aloha_env.support.files import PathLike, make_folder, write_csv
from aloha_env.support.plotting import save_figure

_SNRS = (0, 5, 10, 15, 20, 25, 30)
_QUICK_SNRS = (0, 10, 20, 30)
_EFFORT = 0.5
_QUICK_EFFORT = 0.03


def reproduce(out: PathLike, quick: bool = False, seed: int = 0, ray: bool = False) -> list[str]:
    """Draw the six result figures and the policy, each with its data, and return the files' names."""
    folder = make_folder(out)
    snrs, effort = (_QUICK_SNRS, _QUICK_EFFORT) if quick else (_SNRS, _EFFORT)
    without_capture = load_scenario("capture-10").replace(capture_margin=None, name=figures.WITHOUT_CAPTURE)
    experiments: list[tuple[list[Any], tuple[str, ...]]] = [
        (["asymmetric-2", "asymmetric-10"], ("reference", "bsp")),
        (["capture-10", "symmetric-5"], figures.SYMMETRIC_POLICIES),
        ([without_capture], ("reference",)),
    ]
    cells = [cell for part in experiments for cell in grid(*part, snrs, SYSTEMS, seed=seed, effort=effort)]
    records = sweep(cells, folder, ray, draw=False)
    pictures = figures.result_figures(records) | {"policy": figures.policy_figure(load_scenario("symmetric-5"))}
    for name, (figure, rows) in pictures.items():
        save_figure(figure, folder / f"{name}.png")
        write_csv(folder / f"{name}.csv", rows)
    predictions = [{"snr_db": snr, **asdict(solve(load_scenario("symmetric-5", snr_db=snr))[0])} for snr in snrs]
    write_csv(folder / "reduced-model.csv", predictions)
    return [f"{name}.png" for name in pictures]
