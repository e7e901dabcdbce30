"""The manual runs, and names all that is public."""

import re

import launch
import pytest

import dolfinx_hybrid as dh

pytestmark = pytest.mark.serial
PAGES = [launch.ROOT / "README.md", *sorted((launch.ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page) + "\nprint('page done')")
    ranks = 2 if page.name in ("README.md", "tutorial.md") else 1
    assert "page done" in launch.run("-m", "mpi4py", script, ranks=ranks, cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace("`", "") for heading in headings
            ]


def test_the_reference_names_all_that_is_public():
    text = (launch.ROOT / "docs" / "api.md").read_text()
    modules = [dh, dh.laws, dh.gas, dh.io, dh.multigrid, dh.nonconforming]
    names = [name for module in modules for name in module.__all__]
    names += [name for kind in (dh.Solution, dh.HybridProblem) for name in vars(kind)]
    assert [name for name in names if name[0] != "_" and name not in text] == []
