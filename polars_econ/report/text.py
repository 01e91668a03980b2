"""Text that shows itself well in a console and in a notebook."""

from __future__ import annotations


class Text(str):
    """A string that a console shows without quotes, and a notebook as its `html` if it has one."""

    _html: str | None

    def __new__(cls, text: str, html: str | None = None) -> Text:
        self = super().__new__(cls, text)
        self._html = html
        return self

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self._html
