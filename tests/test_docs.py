"""The manual's examples: quick ones are run, and the others must at least be real commands."""

import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest

from rigor.cli import program as cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "proofs" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block with one of these takes minutes, needs other machines, or is a synopsis.
NOT_RUN = re.compile(
    r"\b(cw_[ab]|em_a\w*|train|dask|make|pip|benchmarks|campaigns|proofs|[A-Z]{3,})\b"
)


def blocks_of(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def rigor_commands(block):
    for line in block.splitlines():
        for command in line.split("#")[0].split("&&"):
            words = shlex.split(command)
            if words and words[0].endswith("rigor"):
                yield words[1:]


def run_line(line):
    command, _, comment = line.partition("#")
    words = shlex.split(command)
    if words[:1] == ["rigor"]:
        assert cli.main(words[1:]) == (1 if re.search("exits 1|refuted", comment) else 0), line
    else:
        subprocess.run(command, shell=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_examples_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, block in blocks_of(page):
        if language == "toml":
            Path(tomllib.loads(block)["name"] + ".toml").write_text(block)
        elif language == "python":
            if "import torch" in block:
                pytest.importorskip("torch")
            exec(block, {})
        elif not NOT_RUN.search(block):
            for line in block.splitlines():
                run_line(line)
        else:
            for words in rigor_commands(block):
                if not any(word.startswith("[") for word in words):
                    assert cli._parser(words[0] == "train").parse_args(words).run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}
