"""Check a built site: every link and anchor leads somewhere, and nothing loads from the network.

Usage: python docs/site/check.py FOLDER
"""

import re
import sys
from collections.abc import Iterator
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit

_REMOTE_STYLE = re.compile(r"""(?:url\(|@import)\s*["']?((?:https?:)?//[^"')\s]+)""")


class Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors = {""}
        self.links: list[tuple[str, str]] = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors |= {value or "" for name, value in attrs if name == "id"}
        self.links += [(tag, value or "") for name, value in attrs if name in ("href", "src")]


def faults(site: Path) -> Iterator[str]:
    pages = {path: Page(path) for path in site.resolve().rglob("*.html")}
    if not pages:
        yield f"{site} has no pages"
    for path, page in pages.items():
        for tag, link in page.links:
            url = urlsplit(link)
            target = (path.parent / unquote(url.path)).resolve() if url.path else path
            if url.scheme or url.netloc:
                if tag != "a" and url.scheme != "data":
                    yield f"{path} loads {link} from the network"
            elif not target.exists():
                yield f"{path} links to {link}, which does not exist"
            elif target in pages and unquote(url.fragment) not in pages[target].anchors:
                yield f"{path} links to {link}, which has no such anchor"
    for path in site.rglob("*.css"):
        for link in _REMOTE_STYLE.findall(path.read_text(encoding="utf-8")):
            yield f"{path} loads {link} from the network"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
