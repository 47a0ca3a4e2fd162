"""An MkDocs hook that fits pages written for GitHub into the site, with README.md as its home."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
HOME = "index.md"
# Code is matched too, so that whatever looks like a link inside it is passed over.
CODE_OR_LINK = re.compile(
    r"(?s:^```.*?^```)|`[^`\n]*`|\[(?P<text>[^\]]*)\]\((?P<path>[^)#:]+)(?P<anchor>#[^)]*)?\)", re.M
)


def on_files(files, config):
    files.append(File.generated(config, HOME, abs_src_path=str(README)))
    colours = HtmlFormatter().get_style_defs(".highlight")
    files.append(File.generated(config, "site/highlight.css", content=colours))


def on_page_markdown(markdown, page, **_):
    source_folder = Path(page.file.abs_src_path or DOCS / page.file.src_uri).parent
    site_folder = (DOCS / page.file.src_uri).parent

    def relink(match):
        if not match["path"]:
            return match[0]
        target = (source_folder / match["path"]).resolve()
        if target == README:
            target = DOCS / HOME
        elif target.exists() and not target.is_relative_to(DOCS):
            return match["text"]  # a source file, which the site does not hold
        path = Path(os.path.relpath(target, site_folder)).as_posix()
        return f"[{match['text']}]({path}{match['anchor'] or ''})"

    return CODE_OR_LINK.sub(relink, markdown)


def on_page_content(html, **_):
    """In a table, `|` in code needs a backslash, which GitHub drops and Python-Markdown keeps."""
    return re.sub(r"<td.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
