"""The last release's names, flags and keys, and every release's trajectories.

The samples came from those releases, and are never made again.
"""

import json
from dataclasses import replace

import pytest
import surface
from networks import RELEASES, SAMPLES

from aloha_env.benchmark.leaderboard.rules import TASKS

PINNED = {release: json.loads((SAMPLES / release / "surface.json").read_text()) for release in RELEASES}
LAST = PINNED[RELEASES[-1]]
NEEDS_A_FRAMEWORK = ("benchmarl_task", "jax_env")


def each(part):
    return [(release, key) for release in RELEASES for key in PINNED[release].get(part, ())]


@pytest.mark.torch
@pytest.mark.parametrize("with_frameworks", [False, pytest.param(True, marks=pytest.mark.frameworks)])
def test_the_names_that_the_manual_showed_take_the_same_arguments(with_frameworks):
    names = [name for name in LAST["names"] if any(module in name for module in NEEDS_A_FRAMEWORK) == with_frameworks]
    assert names
    for name in names:
        before, now = LAST["names"][name], surface.parameters(name)
        if before is None:
            continue
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional], name
        for old in before:
            (new,) = (p for p in now if p[0] == old[0])
            assert old[2] in ("required", new[2]), (name, old)
        added = [p for p in now if p[0] not in {old[0] for old in before}]
        assert all(p[2] != "required" or p[1].startswith("VAR") for p in added), name


@pytest.mark.parametrize("command", LAST["flags"])
def test_commands_keep_their_flags(command):
    before, now = LAST["flags"][command], surface.flags()[command]
    for spellings, required, repeatable, is_flag in before:
        (new,) = (flag for flag in now if set(spellings) <= set(flag[0]))
        assert (new[1] <= required, new[2] >= repeatable, new[3]) == (True, True, is_flag), spellings
    assert {flag[0][0] for flag in now if flag[1]} <= {flag[0][0] for flag in before if flag[1]}


@pytest.mark.usefixtures("brief_reports")
@pytest.mark.torch
def test_commands_keep_their_json_keys(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, surface.FAST, replace(TASKS[surface.FAST], warmup=1600, slots=3200))
    monkeypatch.chdir(tmp_path)
    for name, arguments in surface.COMMANDS.items():
        printed = surface.key_paths(cli.json(*arguments))
        assert set(LAST["keys"][name]) - printed == set(), name


@pytest.mark.parametrize(("release", "case"), each("trajectories"))
def test_seeded_trajectories(release, case):
    assert surface.trajectories(*case.split()) == PINNED[release]["trajectories"][case]


@pytest.mark.parametrize(("release", "case"), each("shared trajectories"))
def test_seeded_trajectories_of_shared_networks_and_families(release, case):
    assert surface.shared_trajectories(case) == PINNED[release]["shared trajectories"][case]


@pytest.mark.parametrize(("release", "case"), each("waits and cells"))
def test_seeded_waits_recordings_and_cells(release, case):
    assert surface.waits_and_cells(case) == PINNED[release]["waits and cells"][case]


@pytest.mark.frameworks
@pytest.mark.parametrize(("release", "case"), each("jax trajectories"))
def test_seeded_trajectories_of_the_jax_form(release, case):
    assert surface.jax_trajectory(case) == PINNED[release]["jax trajectories"][case]


@pytest.mark.parametrize(("release", "case"), each("features and skipping"))
def test_seeded_features_and_steps_between_decisions(release, case):
    assert surface.features_and_skipping(case) == PINNED[release]["features and skipping"][case]
