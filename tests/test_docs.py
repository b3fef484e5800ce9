import doctest
import re
import tomllib
from pathlib import Path

import pytest
from optional_extras import import_extra

import pdlops

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("*/README.md"))]
PAGES += [*sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/api/*.md"))]
PAGES = [page for page in PAGES if not page.parent.name.startswith(".")]
EXTRAS = {"odl", "pyproximal", "jax", "torch", "skimage", "pylops_mpi"}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pdlops, pdlops.hsi, pdlops.theory, pdlops.plot, pdlops.datasets)
    for name in module.__all__
}


def examples(page):
    blocks = re.findall(
        r"(<!-- not run.*?-->\s*)?```python\n(.*?)```", page.read_text("utf-8"), re.S
    )
    return [code for excuse, code in blocks if not excuse]


def run(page):
    names = {}
    for code in examples(page):
        for module in EXTRAS.intersection(re.findall(r"\w+", code)):
            import_extra(module)
        exec(compile(code, str(page), "exec"), names)
    return names


def label(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if examples(page)], ids=label)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(page)


def test_the_readme_example_deblurs_and_prints_what_it_says(capsys):
    names = run(PAGES[0])
    assert examples(PAGES[0])[0].endswith("# " + capsys.readouterr().out)
    before, after = (abs(image - names["truth"]).mean() for image in (names["y"], names["r"].x))
    assert after < before / 3


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_formulas_survive_githubs_markdown(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    formulas = re.findall(r"\$\$.+?\$\$|\$.+?\$", prose, re.S)
    # GitHub reads a backslash before punctuation as an escape, and stars as emphasis.
    assert [formula for formula in formulas if re.search(r"\\[^a-zA-Z\s]|\*", formula)] == []


def test_the_reference_lists_every_public_name():
    overview, listed = (ROOT / "docs/api.md").read_text("utf-8"), []
    for page in ROOT.glob("docs/api/*.md"):
        (row,) = re.findall(rf"\(api/{page.name}\).*", overview)
        for directive, name in re.findall(r"\.\. (\w+):: ([\w.]+)", page.read_text("utf-8")):
            if directive.endswith("module"):
                module = name
            else:
                listed.append(f"{module}.{name}")
                assert f"`{name}`" in row
    assert sorted(listed) == sorted(PUBLIC)


def test_every_public_name_has_an_example():
    # pytest runs them as doctests.
    def runs(example):
        return not example.options.get(doctest.SKIP)

    parse = doctest.DocTestParser().get_examples
    bare = [name for name, value in PUBLIC.items() if not any(map(runs, parse(value.__doc__)))]
    # Their examples need the data or a network, so test_datasets.py calls them with a local server.
    loaders = ["mobil_gather", "pavia_university", "tooth"]
    assert bare == [f"pdlops.datasets.{name}" for name in loaders]


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (cited,) = re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M)
    assert project["version"] == cited == pdlops.__version__


def test_ci_runs_the_test_command_of_the_readme():
    (command,) = re.findall(r"&& (pytest.*)", PAGES[0].read_text("utf-8"))
    assert command in (ROOT / ".ci/run").read_text().splitlines()
