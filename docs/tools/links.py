"""A MkDocs hook. Links into the checkout work in plain Markdown; on the site they become the file's path."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\[([^\]]+)\]\(\.\./([^)]+)\)", lambda link: _as_text(link[1], link[2]), markdown)


def _as_text(words: str, path: str) -> str:
    return f"`{path}`" if words.strip("`") in path else f"{words} (`{path}`)"
