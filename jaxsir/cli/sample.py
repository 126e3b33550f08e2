"""`jaxsir sample`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxsir._files import write_whole
from jaxsir.cli import options


def sample(
    out: Annotated[Path | None, typer.Option(help="Write the chain here instead of printing it.")] = None,
) -> None:
    """Write a simulated index option chain, labelled as such."""
    from jaxsir.market.sample import sample_chain

    options.check_output(out)
    if out is None:
        print(sample_chain(), end="")
    else:
        write_whole(out, sample_chain())
        print(f"Wrote a simulated chain to {out}.", file=sys.stderr)
