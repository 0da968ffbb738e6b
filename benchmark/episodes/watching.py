"""Several policies' episodes on the same traffic, as a table and a picture."""

from pathlib import Path
from typing import Any

import pandas as pd

from aloha_env.benchmark.comparison import Policies, by_name
from aloha_env.benchmark.episodes.recording import record
from aloha_env.benchmark.evaluation.entrants import scenario_for
from aloha_env.scenarios.toml_files import ScenarioLike
from aloha_env.support.files import PathLike, make_folder, write_frame


def watch(
    policies: Policies, scenario: ScenarioLike | None = None, *, out: PathLike, **options: Any
) -> dict[str, pd.DataFrame]:
    """`record` each policy with these options, and write episode.csv, episode.png and episode.pdf into `out`.

    `policies` is a list, or a dict from names of your choice. Returns the tables by name.
    """
    from aloha_env.benchmark.figures.episode_chart import episode_chart
    from aloha_env.support.plotting import save_png_and_pdf

    chosen = by_name(policies)
    loaded = scenario_for(
        next(iter(chosen.values())), scenario, options.pop("snr_db", None), options.pop("system", None)
    )
    folder = make_folder(Path(out))
    tables = {name: record(policy, loaded, **options) for name, policy in chosen.items()}
    together = pd.concat([table.assign(policy=name) for name, table in tables.items()])
    write_frame(folder / "episode.csv", together[["policy", *together.columns.drop("policy")]])
    save_png_and_pdf(episode_chart(loaded, tables), folder / "episode")
    return tables
