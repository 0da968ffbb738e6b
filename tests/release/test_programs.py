"""The last release's documented programs, as they were then, against today's code."""

import ast
import os
import re
import tomllib

import pytest
from manual import PAGES, blocks, shortened, unparsed
from networks import RELEASES, ROOT, SAMPLES

DOCUMENTED = tomllib.loads((SAMPLES / RELEASES[-1] / "programs.toml").read_text())
FRAMEWORKS = ("with_benchmarl.py", "with_rllib.py", "with_torchrl.py", "with_jax.py", "with_skrl.py")


def distinct_programs():
    """A program that the manual or the examples still hold unchanged is run by their tests."""
    current = ["\n".join(blocks("python", [page])) for page in PAGES]
    known = {ast.dump(ast.parse(code)) for code in [*current, *(p.read_text() for p in ROOT.glob("examples/*.py"))]}
    for name, code in DOCUMENTED["programs"].items():
        if ast.dump(ast.parse(code)) not in known:
            needs_torch = re.search("torch|stable_baselines3|load_recipe", code) is not None
            marks = [pytest.mark.frameworks] * (name in FRAMEWORKS) + [pytest.mark.torch] * needs_torch
            yield pytest.param(code, id=name, marks=marks)


@pytest.mark.parametrize("code", list(distinct_programs()))
def test_a_program_still_runs_to_its_end(code, python, tmp_path):
    short = code if "assert gain" in code else shortened(code)  # such a program asserts what it has learned
    (tmp_path / "program.py").write_text(f"{short}\nprint('done')")
    assert python("program.py", env={**os.environ, "HOME": str(tmp_path)}).endswith("done\n")


def test_commands_still_parse():
    assert {word for line in DOCUMENTED["commands"] for word in unparsed(line)} == set()
    assert len(DOCUMENTED["commands"]) > 10
