"""The disk cache, tried in fresh processes on a scratch copy of the package."""

import compileall
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import fastprox

# Prints the prox, and how many functions were compiled for it.
PROX = """
from numba.core import event
from fastprox import penalties
with event.install_recorder("numba:compile") as recorder:
    print(penalties.L1(1.0).prox(5.0), len(recorder.buffer))
"""
# Replaces a file as an installer does, with the same size and date.
EDIT = """
import os, pathlib
path = pathlib.Path("fastprox/kernels/prox/scalar.py")
def edit(old, new):
    dates = path.stat()
    path.with_suffix(".new").write_text(path.read_text().replace(old, new))
    path.with_suffix(".new").replace(path)
    os.utime(path, ns=(dates.st_atime_ns, dates.st_mtime_ns))
"""
MARKER = "\n@routine\ndef soft_threshold(v, threshold):\n    return 111.0\n"
OWN_PENALTY = """
from fastprox import penalties
def define(divisor):
    source = '''
class Own(penalties.SeparablePenalty):
    def value_at(self, z):
        return 0.0
    def prox_at(self, v, step):
        return v / %d
'''
    exec(source % divisor, globals())
    return Own()
"""


class Install:
    def __init__(self, folder):
        self.package, self.cache = folder / "site" / "fastprox", folder / "cache"
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(fastprox.__file__).parent, self.package, ignore=ignore)
        self.environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache)}

    def start(self, code):
        return subprocess.Popen(
            [sys.executable, "-B", "-c", code],
            cwd=self.package.parent,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, code):
        return finish(self.start(code))

    def entries(self):
        return sorted(self.cache.rglob("*.nbc"))


def finish(process):
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, errors) == (0, "")
    return output.split()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_racing_processes_fill_a_cache_that_later_ones_only_read(install):
    racers = [install.start(PROX) for _ in range(2)]
    assert [finish(racer)[0] for racer in racers] == ["4.0", "4.0"]
    entries = install.entries()
    assert entries
    assert install.run(PROX) == ["4.0", "0"]
    assert install.entries() == entries
    assert not list(install.package.rglob("*.nb[ci]"))


def test_damaged_entries_are_compiled_again_and_mended(install):
    install.run(PROX)
    for index, entry in enumerate(install.entries()):
        stored = entry.read_bytes()
        entry.write_bytes([b"", stored[:100], stored[:-9] + bytes(9)][index % 3])
    answer, compiled = install.run(PROX)
    assert answer == "4.0"
    assert int(compiled) > 0
    assert install.run(PROX) == ["4.0", "0"]


def test_editing_an_imported_file_takes_effect_and_old_versions_are_pruned(install):
    install.run(PROX)
    versions = install.cache / "fastprox" / "fastprox.penalties.elastic"
    for age in range(1, 7):
        (versions / f"old{age}").mkdir()
        os.utime(versions / f"old{age}", (time.time() - age * 86400,) * 2)
    with (install.package / "kernels" / "prox" / "scalar.py").open("a") as source:
        source.write("\n@routine\ndef soft_threshold(v, threshold):\n    return -v\n")
    assert install.run(PROX)[0] == "-5.0"
    assert [path.name for path in sorted(versions.glob("old*"))] == ["old1", "old2"]


def test_a_class_defined_twice_runs_its_own_code_and_stays_out_of_the_cache(install):
    both = OWN_PENALTY + "a, b = define(2), define(4); print(a.prox(8), b.prox(8), a.prox(8))"
    assert install.run(both) == ["4.0", "2.0", "4.0"]
    assert not [entry for entry in install.entries() if b"Own" + b"(" in entry.read_bytes()]
    assert install.run(OWN_PENALTY + "print(define(8).prox(8))") == ["1.0"]
    assert install.run(PROX)[0] == "4.0"


def test_a_helper_method_of_an_outside_class_can_print(install):
    code = """
from fastprox import penalties
class Loud(penalties.SeparablePenalty):
    def say(self, v):
        print(v)
        return v / 2
    def value_at(self, z):
        return 0.0
    def prox_at(self, v, step):
        return self.say(v)
print(Loud().prox(3.0))
"""
    assert install.run(code) == ["3.0", "1.5"]


def test_an_unwritable_cache_folder_costs_only_the_caching(install):
    install.cache.write_text("a file where the folder should be, which stops even root")
    assert install.run(PROX)[0] == "4.0"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep caches elsewhere")
def test_the_default_is_the_users_cache_folder(install):
    del install.environment["NUMBA_CACHE_DIR"]
    install.environment["XDG_CACHE_HOME"] = str(install.cache)
    install.run(PROX)
    assert {entry.parents[2].name for entry in install.entries()} == {"fastprox"}


@pytest.mark.parametrize(
    ("steps", "now", "later"),
    [
        ("from fastprox import penalties; edit('111', '222')", "111.0", "222.0"),
        ("import fastprox.kernels.prox.scalar; edit('111', '222')", "111.0", "222.0"),
        (
            "import fastprox; edit('111', '222'); fastprox.penalties; edit('222', '111')",
            "222.0",
            "111.0",
        ),
    ],
    ids=["after import", "between two imports", "undone"],
)
def test_an_edit_under_a_running_process_leaves_no_stale_code(install, steps, now, later):
    with (install.package / "kernels" / "prox" / "scalar.py").open("a") as source:
        source.write(MARKER)
    assert install.run(EDIT + steps + PROX)[0] == now
    assert install.run(PROX)[0] == later


@pytest.mark.parametrize("form", ["zip", "bytecode"])
def test_code_without_a_source_file_runs_and_is_not_stored(install, form):
    if form == "zip":
        site = install.package.parent
        install.environment["PYTHONPATH"] = shutil.make_archive(site.parent / "all", "zip", site)
        shutil.rmtree(install.package)
    else:
        source = install.package / "kernels" / "prox" / "scalar.py"
        compileall.compile_file(source, legacy=True, quiet=1)
        source.unlink()
    assert install.run(PROX)[0] == "4.0"
    assert not [entry for entry in install.entries() if "penalties" in entry.parents[1].name]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems find the home in other ways")
def test_a_user_without_a_home_compiles_without_a_cache(install):
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        install.environment.pop(name, None)
    assert install.run("import pwd; pwd.getpwuid = {}.__getitem__" + PROX)[0] == "4.0"
    assert not list(install.package.parent.rglob("*.nbc"))


def test_kernels_compile_even_if_numba_is_told_not_to(install):
    install.environment["NUMBA_DISABLE_JIT"] = "1"
    code = "import numba; print(numba.config.DISABLE_JIT)"
    assert install.run(PROX + code)[::2] == ["4.0", "1"]


@pytest.mark.parametrize(
    ("setup", "noticed"),
    [
        ("sys.stderr = types.SimpleNamespace(write=said.write, flush=said.flush)", False),
        ("sys.stderr = said; sys.modules['ipykernel'] = types.ModuleType('ipykernel')", True),
    ],
    ids=["logger", "notebook"],
)
def test_the_notice_of_compiling_is_for_people(install, setup, noticed):
    code = f"import io, sys, types; said = io.StringIO(); {setup}{PROX}print(said.getvalue())"
    answer, _, *said = install.run(code)
    assert (answer, said.count("compiling;")) == ("4.0", noticed)
