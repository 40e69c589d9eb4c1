"""Copy an experiment's summary and figures into docs/papers.md, so that nothing there is retyped."""

import re
from pathlib import Path

from PIL import Image

PAGE = Path(__file__).parents[1] / "docs" / "papers.md"


def update(name: str, folder: Path, page: Path = PAGE) -> None:
    """Fill `<!-- NAME -->` to `<!-- /NAME -->`, and renew each `images/NAME-FIGURE.png` that it shows."""
    text = page.read_text(encoding="utf-8")
    before, opening, rest = text.partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise ValueError(f"{page} has no place for {name}. Add <!-- {name} --> and <!-- /{name} -->.")
    summary = (folder / "summary.md").read_text(encoding="utf-8")
    page.write_text(f"{before}{opening}\n{summary}\n{closing}{after}", encoding="utf-8")
    for figure in re.findall(rf"\(images/{name}-([\w-]+)\.png\)", text):
        with Image.open(folder / f"{figure}.png") as image:
            small = image.convert("RGB").quantize(128, method=Image.Quantize.FASTOCTREE)
        small.save(page.parent / "images" / f"{name}-{figure}.png", optimize=True)
