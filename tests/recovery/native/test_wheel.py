"""What a wheel holds and claims, with the kernels and without."""

import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.tags import parse_tag, sys_tags
from packaging.version import Version

from pdc_filter.recovery.native import library

ROOT = Path(__file__).parents[3]
NATIVE = "pdc_filter/recovery/native"
LOSSY = ROOT / "captures" / "ieee39-lossy.pcap"


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """With only outdated kernels, and a numba that cannot be imported."""
    root = tmp_path / "checkout"
    for name in "pdc_filter", "protocol":
        shutil.copytree(ROOT / name, root / name, ignore=shutil.ignore_patterns("kernels-*", "__pycache__"))
    for name in "pyproject.toml", "hatch_build.py", "README.md", "LICENSE":
        shutil.copy(ROOT / name, root)
    (root / NATIVE / "kernels-outdated.bin").write_bytes(b"old")
    (tmp_path / "numba.py").write_text("raise ImportError('numba has changed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    return root


@pytest.fixture(scope="module")
def kernels():
    library.load()
    return library.stored_path()


def build(root):
    """The wheel's tag, its files of machine code, and the folder that it was unpacked into."""
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=root, check=True)
    (path,) = (root / "dist").iterdir()
    with zipfile.ZipFile(path) as wheel:
        wheel.extractall(root / "site")
        held = [name for name in wheel.namelist() if "kernels-" in name]
    (tag,) = parse_tag(path.stem.split("-", 2)[2])
    return tag, held, root / "site"


def condition(site):
    command = [sys.executable, "-m", "pdc_filter", "condition", LOSSY, "-o", "out.PmuCapture"]
    done = subprocess.run(command, cwd=site, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (site / "out.PmuCapture").stat().st_size > 0
    return done.stdout + done.stderr


def test_a_wheel_with_machine_code_is_tagged_for_this_platform_and_needs_no_compiling(kernels, checkout):
    shutil.copy(kernels, checkout / NATIVE)
    tag, held, site = build(checkout)
    assert tag.platform != "any"
    assert tag in set(sys_tags())
    assert held == [f"{NATIVE}/{kernels.name}"]
    assert "compil" not in condition(site)


def test_if_compiling_fails_the_wheel_is_pure_and_the_filter_says_that_hold_stands_in(checkout):
    tag, held, site = build(checkout)
    assert (str(tag), held) == ("py3-none-any", [])
    (said,) = [line for line in condition(site).splitlines() if "rotating hold stands in" in line]
    assert "numba has changed" in said
    assert "PdcFilterError" not in said


def test_numba_and_llvmlite_are_capped_alike_for_building_and_running():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wanted = map(Requirement, project["build-system"]["requires"] + project["project"]["dependencies"])
    capped = [need for need in wanted if need.name in ("numba", "llvmlite")]
    assert len(capped) == 3
    assert len({need.specifier for need in capped if need.name == "numba"}) == 1
    for need in capped:
        (cap,) = [Version(part.version) for part in need.specifier if part.operator == "<"]
        assert Version(version(need.name)) < cap
