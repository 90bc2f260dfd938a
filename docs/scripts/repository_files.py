"""A MkDocs hook that brings files from outside docs/ into the site.

The README becomes the home page. Any other file that a page links to, such as an example, becomes a
listing under source/. So the same links work in the repository and on the site.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
LANGUAGES = {".py": "python", ".cc": "cpp", ".proto": "protobuf", ".yaml": "yaml", ".toml": "toml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text()))
    listed: set[str] = set()
    for page in files.documentation_pages():
        page.content_string = _with_site_links(page, listed)
    for path in sorted(listed):
        language, text = LANGUAGES.get(Path(path).suffix, "text"), (ROOT / path).read_text()
        listing = f"# `{path}`\n\n````{language}\n{text}````\n"
        hidden = InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"source/{path}.md", content=listing, inclusion=hidden))
    return files


def _with_site_links(page: File, listed: set[str]) -> str:
    """Return a page with its links relative to the site, and add outside targets to `listed`."""
    in_site = posixpath.dirname(page.src_uri)
    in_repository = "" if page.src_uri == "index.md" else posixpath.join("docs", in_site)

    def relocate(link: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(in_repository, link[0]))
        if path.startswith("docs/"):
            target = path.removeprefix("docs/")
        elif path == "README.md":
            target = "index.md"
        elif (ROOT / path).is_file():
            listed.add(path)
            target = f"source/{path}.md"
        else:
            return link[0]  # MkDocs reports it as broken
        return posixpath.relpath(target, in_site or ".")

    return LINK.sub(relocate, page.content_string)
