"""What the HTML pages share: their templates, and figures as inline images."""

import base64
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from qppo_lightning.figures.style import render
from qppo_lightning.io.files import write_atomically
from qppo_lightning.io.text import safe_name

TEMPLATES = Path(__file__).with_name("templates")


def write_page(out: Path, template: Path, **values: Any) -> None:
    """All values are escaped, so that users' names stay text."""
    loader = jinja2.FileSystemLoader([template.parent, TEMPLATES])
    page = jinja2.Environment(loader=loader, autoescape=True).get_template(template.name)
    write_atomically(out, page.render(**values))


class Gallery:
    """Turns figures into inline images, and saves them too if it has a folder."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.count = 0

    def add(self, figure: Figure, title: str, caption: str) -> dict[str, Any]:
        self.count += 1
        if self.folder:
            for kind in ("pdf", "png"):
                path = self.folder / f"{self.count:02d}-{safe_name(title)}.{kind}"
                write_atomically(path, render(figure, kind, dpi=200))
        png = render(figure, dpi=144)
        width = int.from_bytes(png[16:20]) * 96 / 144  # a PNG's header holds its width
        data = base64.b64encode(png).decode()
        return {"data": data, "title": title, "caption": caption, "width": width}
