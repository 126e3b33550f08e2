"""A MkDocs hook. It adds the pages at the top of the repository, and an API reference for every public name."""

import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxsir

ROOT = Path(__file__).parents[1]
TOP = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "CHANGELOG.md": "CHANGELOG.md"}
PAGES = {  # the title of each page, and the layers whose names it holds
    "models": ("Models", ["models"]),
    "contracts": ("Contracts", ["contracts"]),
    "methods": ("Methods", ["methods"]),
    "pricing": ("Prices and Greeks", ["pricing", "compiled"]),
    "market": ("Market data", ["market"]),
    "calibration": ("Fits, studies and reports", ["calibration", "study", "report"]),
    "risk": ("The risk of a book", ["risk"]),
}
PAGE_OF = {layer: page for page, (_, layers) in PAGES.items() for layer in layers}
RESULTS = ("Book", "Fit", "Quotes", "RateQuotes", "Risk", "Study")  # users call their methods, and never build them


def signature(name: str) -> str:
    """From the live object, since the fields of a model are not visible to a static reader."""
    found = inspect.signature(getattr(jaxsir, name))
    bare = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    text = str(inspect.Signature(bare))
    return (
        f"js.{name}{text}" if len(text) < 80 else f"js.{name}(\n    " + ",\n    ".join(text[1:-1].split(", ")) + ",\n)"
    )


def entry(name: str) -> str:
    path = f"::: {getattr(jaxsir, name).__module__}.{name}\n    options:\n      "
    if name in RESULTS:
        return f"## {name}\n\n{path}filters: ['!^_']\n\n"
    return f"## {name}\n\n```python\n{signature(name)}\n```\n\n{path}members: false\n\n"


def on_files(files: Files, config: Any) -> Files:
    texts = {place: (ROOT / name).read_text().replace("](docs/", "](") for name, place in TOP.items()}
    texts["index.md"] = re.sub(r"\[([^]]+)\]\(notebooks\)", r"\1 in `notebooks/`", texts["index.md"])
    texts |= {f"api/{page}.md": f"# {title}\n\n" for page, (title, _) in PAGES.items()}
    for name in jaxsir.__all__:
        texts[f"api/{PAGE_OF[getattr(jaxsir, name).__module__.split('.')[1]]}.md"] += entry(name)
    for place, text in texts.items():
        files.append(File.generated(config, place, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md").replace("](../README.md", "](index.md")
