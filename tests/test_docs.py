"""The manual's examples: quick ones are run, and the others must at least be real commands."""

import json
import re
import runpy
import shlex
import subprocess
import tomllib
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import pytest

import rigor
from rigor.cli import program as cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "proofs" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOK = ROOT / "docs" / "pendulum.ipynb"
# A block with one of these takes a minute or more, needs other machines, or is a synopsis.
NOT_RUN = re.compile(
    r"\b(cw_[ab]|em_a\w*|train|dask|make|pip|benchmarks|campaigns|proofs|[A-Z]{3,})\b"
)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


def use_torch():
    # On a busy machine, its threads would spend their time waiting for each other.
    pytest.importorskip("torch").set_num_threads(1)


def blocks_of(page, languages="sh|python|toml"):
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def prose_of(page):
    if page.suffix == ".md":
        return page.read_text("utf-8")
    return "\n".join(cells_of(page, "markdown"))


def cells_of(notebook, kind):
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == kind]


def rigor_commands(block):
    for line in block.splitlines():
        for command in line.split("#")[0].split("&&"):
            words = shlex.split(command)
            if words and words[0].endswith("rigor"):
                yield words[1:]


def run_line(line):
    command, _, comment = line.partition("#")
    words = shlex.split(command)
    if words[:1] != ["rigor"]:
        subprocess.run(command, shell=True, check=True)
        return
    with ExitStack() as stack:
        if words[-2] == ">":
            stack.enter_context(redirect_stdout(stack.enter_context(open(words[-1], "w"))))
            del words[-2:]
        assert cli.main(words[1:]) == (1 if re.search("exits 1|refuted", comment) else 0), line


def keep_or_write(path, text):
    """A page that shows a bundled problem must show it as it is."""
    if path.exists():
        assert tomllib.loads(path.read_text()) == tomllib.loads(text)
    else:
        path.write_text(text)


def assert_alike(shown, printed):
    """Each line that a page shows was printed, but for digits that vary with the processor."""
    for line in shown.splitlines():
        pattern = re.sub(r"\d+(\\\.\d+)?", r"[\\d.]+", re.escape(line))
        assert re.search(f"^{pattern}$", printed, re.M), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_work(page, capsys):
    names = {}
    for language, block in blocks_of(page, "sh|python|toml|text"):
        if language == "toml":
            if "name" in (problem := tomllib.loads(block)):
                keep_or_write(Path(problem["name"] + ".toml"), block)
        elif language == "text":
            if block.startswith("verdict:"):
                assert_alike(block, capsys.readouterr().out)
        elif language == "python":
            if "import torch" in block:
                use_torch()
            exec(block, names)
        elif not NOT_RUN.search(re.sub("#.*", "", block)):
            for command in block.splitlines():
                run_line(command)
        else:
            for words in rigor_commands(block):
                if not any(word.startswith("[") for word in words):
                    assert cli._parser(words[0] == "train").parse_args(words).run


def test_the_notebook_runs():
    use_torch()
    names = {}
    for cell in cells_of(NOTEBOOK, "code"):
        exec(cell, names)
    assert (names["proof"].verdict, names["refutation"].verdict) == ("proved", "refuted")
    assert names["odds"].probability["unsafe"][1] < 1e-3


def test_the_index_and_the_site_have_every_page():
    pages = {path.name for path in (ROOT / "docs").glob("*.md")}
    linked = set(re.findall(r"\(([\w-]+\.md)", prose_of(ROOT / "docs/index.md")))
    listed = set(re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text()))
    assert linked | {"index.md"} == listed == pages


def test_every_option_is_explained():
    manual = "".join(map(prose_of, PAGES))
    (commands,) = cli._parser(True)._subparsers._group_actions
    options = {word for each in commands.choices.values() for word in each._option_string_actions}
    assert not [word for word in options if word not in manual]


def test_the_reference_has_every_option_and_public_name():
    fill = runpy.run_path(str(ROOT / "docs/site/hooks.py"))["on_page_markdown"]
    options, api = (fill(prose_of(ROOT / "docs" / name)) for name in ("options.md", "api.md"))
    (commands,) = cli._parser(True)._subparsers._group_actions
    actions = [action for each in commands.choices.values() for action in each._actions]
    assert "<code>--probability-width W</code>" in options
    assert not [action.dest for action in actions if not action.help]
    names = [name for name in rigor.__all__ if name != "__version__"]
    assert all(getattr(rigor, name).__doc__ and name in api for name in names)


@pytest.mark.parametrize("page", [*PAGES, NOTEBOOK], ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", prose_of(page), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
