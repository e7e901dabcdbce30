import os
import re
import shutil
import zipfile

import pytest
from launch import ROOT, run

pytestmark = pytest.mark.serial


def test_wheel_from_the_sdist_runs_the_readme_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    # A copy, as setuptools would ship whatever an old egg-info lists.
    ignore = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "output")
    shutil.copytree(ROOT, source, ignore=ignore)
    run("-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
        archive.extractall(site)
    files = [path for path in (source / "dolfinx_hybrid").rglob("*") if path.is_file()]
    assert shipped == {path.relative_to(source).as_posix() for path in files}

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    script = f"{example}\nimport dolfinx_hybrid\nprint(dolfinx_hybrid.__file__)"
    search = os.pathsep.join([str(site), *filter(None, [os.environ.get("PYTHONPATH")])])
    assert str(site) in run("-c", script, cwd=tmp_path, env={"PYTHONPATH": search}).stdout


def test_import_needs_no_extras(tmp_path):
    script = "import sys, dolfinx_hybrid; print(*sys.modules)"
    loaded = set(run("-c", script, cwd=tmp_path).stdout.split())
    assert "dolfinx_hybrid.io" in loaded
    assert not loaded & {"matplotlib", "meshio", "h5py", "gmsh"}


@pytest.mark.long(but_every=5)
@pytest.mark.parametrize("demo", sorted(path.name for path in (ROOT / "demos").glob("*.py")))
def test_demo_has_help(demo, tmp_path):
    assert run(ROOT / "demos" / demo, "--help", cwd=tmp_path).stdout.startswith(f"usage: {demo}")
