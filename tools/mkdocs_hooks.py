"""These MkDocs hooks fit pages that are written to be read in the repository into the site."""

import logging
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
CHANGELOG, CHANGELOG_PAGE = ROOT / "CHANGELOG.md", "changelog.md"
RELATIVE_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?P<path>[^):#]+)(?P<anchor>#[^)]*)?\)")


def on_startup(**_: object) -> None:
    """Keep warnings on under --quiet. Otherwise --strict would count none, and pass a broken link."""
    logger = logging.getLogger("mkdocs")
    logger.setLevel(min(logger.level, logging.WARNING))


def on_config(config: MkDocsConfig) -> None:
    """Add each page that the nav does not list to the section of its folder."""
    for entry in config.nav:
        [(title, pages)] = entry.items()
        if isinstance(pages, list):
            found = (path.relative_to(DOCS).as_posix() for path in (DOCS / title.lower()).rglob("*.md"))
            pages.extend(sorted(set(found) - set(pages)))


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the changelog, which is outside docs/."""
    files.append(File.generated(config, CHANGELOG_PAGE, abs_src_path=str(CHANGELOG)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Redirect links to and from the changelog. A link to any other file outside docs/ becomes plain text."""
    source_folder = Path(page.file.abs_src_path).parent
    site_folder = (DOCS / page.file.src_uri).parent

    def rewrite(link: re.Match[str]) -> str:
        target = (source_folder / link["path"]).resolve()
        if not target.exists():
            return link[0]  # MkDocs reports it.
        if target == CHANGELOG:
            target = DOCS / CHANGELOG_PAGE
        if not target.is_relative_to(DOCS):
            return link["text"]
        return f"[{link['text']}]({os.path.relpath(target, site_folder)}{link['anchor'] or ''})"

    return RELATIVE_LINK.sub(rewrite, markdown)
