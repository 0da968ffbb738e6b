"""The manual's code runs, its commands parse, and its links lead somewhere."""

import importlib
import itertools
import re

import pytest
from manual import PAGES, blocks, shortened, unparsed
from networks import ROOT

from aloha_env import load_scenario
from aloha_env.benchmark.leaderboard import Board, standings
from aloha_env.channels.table_files import read_channel

TUTORIAL = ROOT / "docs" / "tutorial.md"
ANALYSIS = ROOT / "docs" / "analysis.md"
LEARNERS = ROOT / "docs" / "learners.md"
# The -W option cannot name a class of ours, and its module field never matches a submodule.
STRICT = "import warnings, aloha_env; warnings.simplefilter('error', UserWarning)"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.torch, pytest.mark.release] * (page == LEARNERS))
        for page in PAGES
        if blocks("python", [page]) and page not in (TUTORIAL, ANALYSIS)
    ],
)
def test_python_blocks_run(page, python):
    assert python("-c", "\n".join([STRICT, *blocks("python", [page]), "print('done')"])).endswith("done\n")


@pytest.mark.torch
def test_the_manuals_learner_beats_the_reference_after_a_short_training(python):
    """The page asserts that itself."""
    code = shortened("\n".join(blocks("python", [LEARNERS])), 300_000)
    assert "assert gain" in code
    assert python("-c", f"{STRICT}\n{code}\nprint('done')").endswith("done\n")


@pytest.mark.torch
def test_the_tutorial_learns_in_a_short_training(python, tmp_path):
    printed = python("-c", shortened("\nprint('---')\n".join(blocks("python", [TUTORIAL])), 400_000)).split("---\n")
    shown = blocks("text", [TUTORIAL])
    assert (printed[:2], printed[4]) == (shown[:2], shown[4])
    assert float(printed[2].split()[0]) < 5  # of 20, at which a jammed network stands
    assert [line for line in shown[3].splitlines() if "policy.npz" not in line and line not in printed[3]] == []
    assert (tmp_path / "results" / "load" / "sweep.pdf").exists()


@pytest.mark.release
@pytest.mark.torch
def test_the_tutorial_prints_what_it_shows(python, tmp_path):
    printed = python("-c", "\nprint('---')\n".join(blocks("python", [TUTORIAL]))).split("---\n")
    shown = blocks("text", [TUTORIAL])
    assert (printed[:2], printed[4]) == (shown[:2], shown[4])
    # The others depend on a training, which another processor may round differently.
    assert float(printed[2].split()[0]) == pytest.approx(float(shown[2].split()[0]), rel=0.15)
    for block in (3, 5):
        fixed = [line[2:] for line in shown[block].splitlines() if "policy.npz" not in line and "my PPO" not in line]
        assert [line for line in fixed if line not in printed[block]] == []
    assert (tmp_path / "results" / "load" / "sweep.pdf").exists()


def test_the_analysis_prints_what_it_shows(python, tmp_path):
    printed = python("-c", "\nprint('---')\n".join(blocks("python", [ANALYSIS]))).split("---\n")
    assert [text for text in printed if text] == blocks("text", [ANALYSIS])
    saved = {path.name for path in tmp_path.glob("results/*/*")}
    assert {"episode.png", "benchmark.tex", "sweep.pdf"} <= saved


@pytest.mark.torch
def test_the_api_page_names_what_there_is():
    rows = re.findall(r"(?m)^\| ?(?:`([\w.]+)`)? \| (`.*?`) \|", (ROOT / "docs" / "api.md").read_text())
    assert len(rows) > 20
    for module, names in itertools.accumulate(rows, lambda last, row: (row[0] or last[0], row[1])):
        if not module.endswith(("jax_env", "benchmarl_task")):  # which `make test-frameworks` imports
            assert all(hasattr(importlib.import_module(module), name) for name in re.findall(r"\w+", names)), names


def test_a_block_that_gets_a_notice_would_fail(python):
    with pytest.raises(AssertionError, match="needs a render_mode"):
        python("-c", f"{STRICT}; aloha_env.aloha_v0.parallel_env().render()")


def test_data_blocks_load(tmp_path):
    for language, read, expected in (
        ("toml", lambda p: load_scenario(p).num_users, [9, 4, 4]),
        ("csv", lambda p: read_channel(p).num_states, [3]),
    ):
        found = []
        for text in blocks(language):
            (tmp_path / "block").write_text(text)
            found.append(read(tmp_path / "block"))
        assert found == expected


@pytest.mark.parametrize(
    "line", [line for code in blocks("sh") for line in code.splitlines() if line.startswith("aloha-env")]
)
def test_commands_parse(line):
    assert unparsed(line) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^) ]+)", page.read_text()):
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], target


def test_the_manual_explains_every_setting_that_a_protocol_prints():
    rows = dict(re.findall(r"(?m)^\| `([a-z-]+)` \|(.*)", (ROOT / "docs" / "settings.md").read_text()))
    printed = {(result.policy, key) for e in Board().entries() for result in e.results for key in result.settings or ()}
    assert len(printed) > 40
    assert [(name, key) for name, key in printed if f"`{key}`" not in rows[name]] == []


def test_a_figure_that_a_page_repeats_is_the_boards():
    """Such a figure is a link to its task in the standings, and the link's title names the entry."""
    text = "".join(page.read_text() for page in PAGES)
    quoted = re.findall(r'\[([\d.]+)\]\(\S*standings/leaderboard.md#(\S+) "(\S+)"\)', text)
    ratios = {(task, row["name"]): row["ratio"]["value"] for task, t in standings(Board()).items() for row in t["rows"]}
    assert [figure for figure, *_ in quoted] == [f"{ratios[task, name]:.2f}" for _, task, name in quoted] != []
