"""Lets the same Markdown serve the repository and the site, which MkDocs builds from docs/ alone.

The README becomes the site's first page, and files that a page links to outside docs/ are copied
into the site.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README, the guide for contributors, and the linked files."""
    readme = (_ROOT / "README.md").read_text(encoding="utf-8")
    readme = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    guide = (_ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "CONTRIBUTING.md", content=guide))
    pages = [page.content_string for page in files.documentation_pages()]
    for target in sorted({x for page in pages for x in _OUTSIDE.findall(page)}):
        # The strict build reports a link to a missing file.
        if files.get_file_from_path(target) is None and (_ROOT / target).is_file():
            files.append(File.generated(config, target, abs_src_path=str(_ROOT / target)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point the links that leave docs/ at the copies."""
    return _OUTSIDE.sub(r"](\1", markdown)
