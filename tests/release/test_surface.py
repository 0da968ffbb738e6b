"""Each release's names, flags, keys and trajectories. The samples came from that release, and are never made again."""

import importlib
import importlib.util
import json
import pickle
import pkgutil
from dataclasses import replace

import pytest
import surface
from networks import RELEASES, SAMPLES

from aloha_env.benchmark.leaderboard.protocol_2 import TASKS

PINNED = {release: json.loads((SAMPLES / release / "surface.json").read_text()) for release in RELEASES}
NEEDS_A_FRAMEWORK = ("benchmarl_task", "tensordict_actors", "torchrl_speed", "jax_env")


def each(part):
    return [(release, key) for release in RELEASES for key in PINNED[release].get(part, ())]


@pytest.fixture(params=[False, pytest.param(True, marks=pytest.mark.frameworks)], ids=["plain", "with frameworks"])
def pinned(request):
    """The modules or names that this environment is there to check."""
    return lambda part: [
        (key, PINNED[release][part][key])
        for release, key in each(part)
        if any(module in key for module in NEEDS_A_FRAMEWORK) == request.param
    ]


@pytest.mark.torch
def test_every_module_imports_with_what_it_exported(pinned):
    for module, exported in pinned("modules"):
        assert set(exported) <= set(getattr(importlib.import_module(module), "__all__", ())), module


@pytest.mark.torch
def test_names_take_the_same_arguments(pinned):
    for name, before in pinned("names"):
        now = surface.parameters(name)
        if before is None:
            continue
        positional = [p for p in before if p[1].startswith("POSITIONAL")]
        assert [p[:2] for p in now[: len(positional)]] == [p[:2] for p in positional], name
        for old in before:
            (new,) = (p for p in now if p[0] == old[0])
            assert old[2] in ("required", new[2]), (name, old)
        added = [p for p in now if p[0] not in {old[0] for old in before}]
        assert all(p[2] != "required" or p[1].startswith("VAR") for p in added), name


def test_a_module_never_hides_a_function_of_the_same_name():
    for name in ("max_weight", "power_only"):
        importlib.import_module(f"aloha_env.policies.{name}")
        assert callable(pkgutil.resolve_name(f"aloha_env.policies:{name}"))


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_commands_keep_their_flags(release, command):
    before, now = PINNED[release]["flags"][command], surface.flags()[command]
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
        for release in RELEASES:
            assert set(PINNED[release]["keys"].get(name, ())) - printed == set(), (release, name)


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


@pytest.mark.parametrize(("release", "form"), each("pickles"))
def test_an_environment_pickled_in_mid_episode_continues(release, form):
    env = pickle.loads((SAMPLES / release / f"{form}.pickle").read_bytes())
    assert surface.continuation(env) == PINNED[release]["pickles"][form]
