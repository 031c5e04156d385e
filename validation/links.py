"""Check that every link, anchor and picture inside a built site exists."""

import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urlsplit


class _Page(HTMLParser):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.anchors, self.links = {""}, list[str]()
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.anchors |= {value for name, value in attrs if name == "id" and value}
        self.links += [value for name, value in attrs if name in ("href", "src") and value]


def broken_links(site: Path) -> list[str]:
    pages, broken = {path.resolve(): _Page(path) for path in site.rglob("*.html")}, []
    for path, page in pages.items():
        for link in (x for x in map(urlsplit, page.links) if not (x.scheme or x.netloc)):
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            has_anchor = target not in pages or unquote(link.fragment) in pages[target].anchors
            if not (target.exists() and has_anchor):
                broken.append(f"{path.name}: {link.geturl()}")
    return broken if pages else [f"{site} has no pages"]


if __name__ == "__main__":
    sys.exit("\n".join(broken_links(Path(sys.argv[1]))) or None)
