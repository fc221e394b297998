"""Writing a run's tables and plots into the docs."""

import argparse
import io
import platform
import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.harness import DATA, ROOT


def folders(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=DATA, help="holds mnist/")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="holds paper.md")
    return parser.parse_args()


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = cpuinfo.exists() and re.search(r"model name\s*: (.+)", cpuinfo.read_text())
    return f"{named[1] if named else platform.machine()}, NumPy {np.__version__}"


def rewrite(page: Path, name: str, *paragraphs: str) -> None:
    """Replace what stands between <!-- name --> and <!-- /name -->, and print it too."""
    body = "\n\n".join(paragraphs)
    print(body)
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = page.read_text(encoding="utf-8").split(start)
    page.write_text(f"{before}{start}\n\n{body}\n\n{end}{rest.split(end)[1]}", encoding="utf-8")


def save(figure: Figure, path: Path) -> None:
    """As a PNG with a palette, a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100)
    path.parent.mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)
