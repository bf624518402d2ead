import configparser
import os
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import pytest

import pandapower_impid as impid

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pandapower_impid"
EXTRAS = {"pyomo", "PolyRound", "polytopewalk", "apricot", "sklearn", "distributed", "cupy", "cuml"}


def imported_by(code):
    script = f"import atexit, sys; atexit.register(lambda: print(*sys.modules)); {code}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import pandapower_impid", {"numpy"}),
        ("from pandapower_impid.cli import main; main(['estimate', '--help'])", {"numpy"}),
        ("import pandapower_impid.execution.workers", {"pandas", "pandapower"}),
        ("from pandapower_impid import estimate_impedances, load_result", EXTRAS),
    ],
)
def test_nothing_is_imported_before_it_is_needed(code, unwanted):
    modules = imported_by(code)
    assert "pandapower_impid" in modules and not modules & unwanted


@pytest.mark.parametrize("name", impid.__all__)
def test_each_public_name_exists_and_is_documented(name):
    assert getattr(impid, name).__doc__


def test_functions_compile_where_no_cache_can_be_written(tmp_path):
    """Permissions do not bind every user, so plain files stand where numba's folders would go."""
    (tmp_path / "__pycache__").touch()
    code = "from pandapower_impid.core.kernels.compiler import compiled\nprint(compiled()(lambda x: 2 * x)(4))"
    (script := tmp_path / "script.py").write_text(code)
    env = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(script))
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True, check=True)
    assert done.stdout == "8\n" and "NUMBA_CACHE_DIR" in done.stderr


def test_no_module_caches_by_itself_or_quotes_a_hint_in_a_way_that_cmd_exe_keeps():
    sources = {path.name: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert [name for name, text in sources.items() if "njit(cache=True" in text] == ["compiler.py"]
    assert not [name for name, text in sources.items() if "pip install '" in text]


def test_a_wheel_gets_every_file():
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    patterns = ["*.py", *config["options.package_data"]["*"].replace(",", " ").split()]
    files = [path for path in PACKAGE.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    packaged = (path for path in files if (path.parent / "__init__.py").exists())
    assert {path for path in packaged if any(fnmatch(path.name, pattern) for pattern in patterns)} == set(files)
