"""Install the package into clean environments outside the checkout, and run the README's example there.

Arguments: any of wheel, sdist and git. "lowest" runs the tests on the lowest declared dependencies.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CHECK = "import hodlrkit, pathlib; assert (pathlib.Path(hodlrkit.__file__).parent / 'py.typed').exists()\n"


def run(*command, folder):
    subprocess.run(list(map(str, command)), check=True, cwd=folder)


def requirements(kind, folder):
    if kind == "git":
        return [f"git+{ROOT.as_uri()}"]
    if kind == "lowest":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        extras = project["optional-dependencies"]
        bounds = project["dependencies"] + extras["plot"] + extras["dask"]
        # A newer pyparsing makes that Matplotlib warn, and the tests take warnings for errors.
        return [f"{ROOT}[test]", "pyparsing<3.3", *(bound.replace(">=", "==") for bound in bounds)]
    # With no option, build makes the sdist and then the wheel from that.
    run(sys.executable, "-m", "build", "-q", "--outdir", folder, ROOT, folder=folder)
    return list(folder.glob("*.whl" if kind == "wheel" else "*.tar.gz"))


def check(kind, folder):
    python = folder / "env/bin/python"
    run(sys.executable, "-m", "venv", folder / "env", folder=folder)
    run(python, "-m", "pip", "install", "-q", "--no-compile", *requirements(kind, folder), folder=folder)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[1]
    run(python, "-c", CHECK + example, folder=folder)
    if kind == "lowest":
        run(folder / "env/bin/pytest", "-q", "-n", "auto", ROOT / "tests", folder=folder)
    print(f"{kind}: passed")


for kind in sys.argv[1:]:
    with tempfile.TemporaryDirectory() as folder:
        check(kind, Path(folder))
