"""Tables that can be pasted into the docs."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def show(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(table(header, rows) + "\n", flush=True)


def rewrite(page: str, mark: str, header, rows) -> None:
    """Show the table, and put it between the two `mark`s of a page of the docs."""
    show(header, rows)
    file, fence = Path(__file__).parents[1] / "docs" / page, f"<!-- {mark} -->"
    before, _, after = file.read_text("utf-8").split(fence)
    file.write_text(fence.join([before, f"\n{table(header, rows)}\n\n", after]), "utf-8")
