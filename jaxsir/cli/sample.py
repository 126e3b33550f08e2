"""`jaxsir sample`."""

import enum
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxsir.cli import options
from jaxsir.core.files import write_whole


class SampleKind(enum.StrEnum):
    """The kinds of file that `jaxsir sample` can write."""

    chain = "chain"
    curve = "curve"
    caps = "caps"
    book = "book"
    swaptions = "swaptions"
    second_chain = "second-chain"


def sample(
    context: typer.Context,
    kind: Annotated[
        SampleKind,
        typer.Option(
            help="An index option chain, its curve, caps or swaptions, a book of its options, or a second chain."
        ),
    ] = SampleKind.chain,
    out: Annotated[Path | None, typer.Option(help="Write the file here instead of printing it.")] = None,
) -> None:
    """Write simulated quotes or positions, labelled as such."""
    from jaxsir.market import sample as simulated

    options.check_outputs(context, "out")
    text = getattr(simulated, f"sample_{kind.name}")()
    if out is None:
        print(text, end="")
    else:
        write_whole(out, text)
        print(f"Wrote the simulated {kind} to {out}.", file=sys.stderr)
