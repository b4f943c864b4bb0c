"""Every example in the README and the manual runs, page by page, in an empty folder.

``python`` blocks run, ``pycon`` blocks are doctests, ``$`` lines of ``console`` blocks run as
commands, and ``r`` blocks run in R. ``sh`` blocks hold installs and long studies, and do not run.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manual import DOCS, ROOT, blocks, prose

PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
SURNAME = r"[A-Z][A-Za-z]+"


def pages_with(*languages):
    # tests/porting/test_scripts.py runs the ported scripts, and compares each pair.
    pages = [page for page in PAGES if blocks(page, *languages) and page.stem != "ported-scripts"]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def run_session(source, namespace, page, line):
    # A blank line inside an output would end it for doctest.
    source = re.sub(r"\n(?=\n+(?!>>> |\n).)", "\n<BLANKLINE>", source).replace(
        "><BLANK", ">\n<BLANK"
    )
    test = doctest.DocTestParser().get_doctest(source, {}, page.name, str(page), line)
    test.globs, report = namespace, []
    result = doctest.DocTestRunner(optionflags=FLAGS).run(
        test, out=report.append, clear_globs=False
    )
    assert not result.failed, "".join(report)


def run_commands(source):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for example in re.split(r"^\$ ", source.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
        command, _, shown = example.partition("\n")
        run = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            env={**os.environ, "PATH": path},
            capture_output=True,
            text=True,
        )
        printed = run.stderr + run.stdout
        assert run.returncode == 0 or shown.strip(), f"{command}\n{printed}"
        if shown.strip():
            assert doctest.OutputChecker().check_output(shown, printed, FLAGS), printed


@pages_with("python", "pycon", "console")
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, source, line in blocks(page, "python", "pycon", "console"):
        if language == "python":
            exec(compile("\n" * line + source, str(page), "exec"), namespace)  # noqa: S102
        elif language == "pycon":
            run_session(source, namespace, page, line)
        else:
            run_commands(source)


@pages_with("r")
def test_the_r_examples_run(page, r):
    for _, source, _ in blocks(page, "r"):
        r.run(source)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_that_exist(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+)(?:#[\w-]+)?\)", prose(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", prose(PAGES[0]).partition("## Manual")[2]))
    assert listed == {page.name for page in PAGES[1:]} - {"index.md"}


def test_no_page_hides_its_content_from_a_reader_without_sphinx():
    hiding = [page.name for page in PAGES if re.search(r"\{(literal)?include\}", prose(page))]
    assert hiding == []


def test_every_work_that_is_cited_is_in_the_bibliography():
    bibliography = DOCS / "bibliography.md"
    entries = re.findall(r"^- (.*?)\((\d{4})\)", prose(bibliography), re.MULTILINE)
    text = " ".join(" ".join(prose(page).split()) for page in PAGES if page != bibliography)
    authors = rf"(?:{SURNAME}, )*(?:{SURNAME} (?:&|and) )?{SURNAME}"
    cited = set(re.findall(rf"({authors})(?: et al\.|'s)? \(?((?:19|20)\d\d)[);]", text))
    assert ("Gosho, Hamada & Yoshimura", "2011") in cited
    missing = [
        (names, year)
        for names, year in cited
        if not any(
            year == dated and all(name in written for name in re.findall(SURNAME, names))
            for written, dated in entries
        )
    ]
    assert missing == []
