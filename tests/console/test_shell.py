"""What the node sends, before any script runs."""

import posixpath
import re

import lxml.html
import numpy as np

from dssp import console

MARKUP = '<img src=x onerror="alert(1)"></main>$title'


def test_text_stays_text_in_the_page():
    page = lxml.html.fromstring(console.page(MARKUP, {MARKUP: [MARKUP]}, contract=MARKUP))
    assert page.xpath("//main//img") == []
    assert page.xpath("//h1/text() | //dt/text() | //dd/text()") == [MARKUP, MARKUP, "0", MARKUP]


def test_the_overview_links_each_service_and_marks_stand_ins():
    entry = {"status": "running", "contract": "urn:x", "stand_in": True}
    page = lxml.html.fromstring(console.page(None, {"services": {'a/"b" é': entry}}))
    assert page.xpath("//td/a/@href") == ["/a/%22b%22%20%C3%A9"]
    assert "running (stand-in)" in page.text_content()


def test_a_large_collection_is_cut_short_and_says_so():
    assert b"<dd>9500 more</dd>" in console.page("big", {"data": list(range(10_000))})


def test_a_large_array_is_only_its_dtype_and_shape():
    page = lxml.html.fromstring(console.page("map", {"grid": np.zeros((1000, 1000), "int8")}))
    assert page.xpath("//dd/text()") == ["int8, 1000 \N{MULTIPLICATION SIGN} 1000"]


def test_every_file_that_the_page_imports_is_in_the_package():
    found = re.findall(rf'"{console.ASSET_PREFIX}([^"]+)"', console.page().decode())
    for path in found:
        for relative in re.findall(r'from "(\.[^"]+)"', console.asset(path).body.decode()):
            imported = posixpath.normpath(posixpath.join(posixpath.dirname(path), relative))
            if imported not in found:
                found.append(imported)
    assert "client.js" in found


def test_only_the_static_files_are_assets():
    assert [console.asset(path) for path in ("../shell.py", "styles", "")] == [None] * 3
