import multiprocessing
import socket
from pathlib import Path

import pytest
from examples import blocks, run_page

from cdash_plans import __version__

ROOT = Path(__file__).parents[2]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]


@pytest.fixture(scope="module")
def reader():
    """A process for the examples, with Channel Access ports of its own on loopback."""
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        server, repeater = (str(each.getsockname()[1]) for each in (first, second))
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("CDASH_STORE", raising=False)
        patch.setenv("EPICS_CA_ADDR_LIST", "127.0.0.1")
        patch.setenv("EPICS_CA_SERVER_PORT", server)
        patch.setenv("EPICS_CA_REPEATER_PORT", repeater)
        patch.setenv("EPICS_CAS_BEACON_PORT", repeater)
        pool = multiprocessing.get_context("spawn").Pool(1)
    with pool:
        yield pool


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(reader, page, tmp_path):
    reader.apply(run_page, (page, tmp_path))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("```python\nRE(cdash(pmt, slm))\n```\n", NameError),
        ("<!-- needs hardware -->\n```python\nRE(\n```\n", SyntaxError),
        ("```sh\ncdash replay last\n```\n", AssertionError),
        ("```sh\npip install .\n```\n", AssertionError),
    ],
)
def test_a_broken_example_is_noticed(reader, tmp_path, text, error):
    (tmp_path / "README.md").write_text(text)
    with pytest.raises(error):
        reader.apply(run_page, (tmp_path / "README.md", tmp_path))


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
