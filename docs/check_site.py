"""Check a built manual: python docs/check_site.py SITE_DIRECTORY

Every public name and stable member must have its signature and docstring in the HTML, and no page may load
anything from the web.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bs4 import BeautifulSoup
from reference import list_members, list_sections


def find_words(text: str) -> set[str]:
    return set(re.findall(r"[A-Za-z]\w*", text))


def check_entry(page: BeautifulSoup, path: str, subject: Any) -> Iterator[str]:
    """Yield a message for each thing that the entry of `subject`, whose full name is `path`, lacks."""
    heading = page.find("dt", id=path)
    if heading is None:
        yield f"{path} has no entry"
        return
    body_words = find_words(heading.find_next_sibling("dd").get_text(" "))
    # Sphinx renames the section headings, and its highlighting splits the words of examples.
    docstring = re.sub(r"(?m)^\w+:$|>>>.*(?:\n.+)*", "", inspect.getdoc(subject) or "")
    is_class = isinstance(subject, type)
    if not docstring and path.startswith("jaxrel.") and path.count(".") == 1:
        yield f"{path} has no docstring"
    if missing := find_words(docstring) - body_words:
        yield f"{path} lacks these words of its docstring: {sorted(missing)}"
    if not is_class or "(" in heading.get_text():
        parameters = set(inspect.signature(subject).parameters) - {"self"}
        if missing := parameters - find_words(heading.get_text(" ")):
            yield f"{path} lacks the parameters {sorted(missing)}"
    for name in list_members(subject) if is_class else ():
        if inspect.isroutine(member := getattr(subject, name, None)) and callable(member):
            yield from check_entry(page, f"{path}.{name}", member)
        elif name not in body_words:
            yield f"{path} lacks the member {name}"


def find_remote_resources(site: Path) -> Iterator[str]:
    pattern = r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//[^\s"')]+"""
    for file in (*site.rglob("*.html"), *site.rglob("*.css")):
        for match in re.findall(pattern, file.read_text(encoding="utf-8")):
            yield f"{file.relative_to(site)} loads {match}"


def main() -> None:
    site = Path(sys.argv[1])
    page = BeautifulSoup((site / "api.html").read_text(encoding="utf-8"), "html.parser")
    entries = [entry for section in list_sections().values() for entry in section.items()]
    errors = [error for entry in entries for error in check_entry(page, *entry)]
    if errors := errors + list(find_remote_resources(site)):
        raise SystemExit("\n".join(errors))
    print(f"The reference has all {len(entries)} names, and no page loads anything from the web.")


if __name__ == "__main__":
    main()
