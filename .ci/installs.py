"""Install the package into clean environments outside the checkout, and run the README's example there.

Arguments: any of wheel, sdist and git. Two more also run the tests: "lowest" on the lowest declared
dependencies, and "newest" on the newest Python of this machine with the newest dependencies.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECK = "import hodlrkit, pathlib; assert (pathlib.Path(hodlrkit.__file__).parent / 'py.typed').exists()\n"


def run(*command, folder):
    # The tests start many processes, whose imports take twice as long without bytecode.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run(list(map(str, command)), check=True, cwd=folder, env=environment)


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def newest_python():
    """The highest final release among this Python, each python3.N on the PATH, and pyenv's versions."""
    candidates = [sys.executable]
    for folder in os.get_exec_path():
        candidates += [path for path in Path(folder).glob("python3.*") if re.fullmatch(r"\.\d+", path.suffix)]
    if shutil.which("pyenv"):
        candidates += Path(output_of("pyenv", "root")).glob("versions/3.*[0-9]/bin/python")

    def version(python):
        # A pre-release, a Python that cannot make environments, and a shim that does not start, rank last.
        if not os.access(python, os.X_OK):
            return ()
        found = output_of(python, "-c", "import ensurepip, platform; print(platform.python_version())")
        return tuple(map(int, found.split("."))) if re.fullmatch(r"[\d.]+", found) else ()

    return max(candidates, key=version)


def requirements(kind, folder):
    if kind == "git":
        return [f"git+{ROOT.as_uri()}"]
    # With no option, build makes the sdist and then the wheel from that.
    run(sys.executable, "-m", "build", "-q", "--outdir", folder, ROOT, folder=folder)
    (package,) = folder.glob("*.tar.gz" if kind == "sdist" else "*.whl")
    if kind == "newest":
        return [f"{package}[test]"]
    if kind == "lowest":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        extras = project["optional-dependencies"]
        bounds = project["dependencies"] + extras["plot"] + extras["dask"] + extras["jax"]
        # A newer pyparsing makes that Matplotlib warn, and the tests take warnings for errors.
        return [f"{package}[test]", "pyparsing<3.3", *(bound.replace(">=", "==") for bound in bounds)]
    return [package]


def check(kind, folder):
    python = folder / "env/bin/python"
    run(newest_python() if kind == "newest" else sys.executable, "-m", "venv", folder / "env", folder=folder)
    run(python, "-m", "pip", "install", "-q", "--no-compile", *requirements(kind, folder), folder=folder)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[1]
    run(python, "-c", CHECK + example, folder=folder)
    if kind in ("lowest", "newest"):
        options = ["-q", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"]
        run(python, "-m", "pytest", *options, ROOT / "tests", folder=folder)
    print(f"{kind}: passed on {output_of(python, '--version')}")


if __name__ == "__main__":
    for kind in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            check(kind, Path(folder))
