"""Where experiments and benchmarks put their results: the tables and figures of a page."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from matplotlib.figure import Figure
from tqdm import tqdm

PAGE = Path(__file__).parent.parent / "docs" / "accuracy.md"
_QUICK_SHARE = 50
_FEWEST_TRIALS = 10

Case = TypeVar("Case")


@dataclass(frozen=True)
class Report:
    """A copy of the page in `folder`, whose tables are replaced as results come in."""

    folder: Path
    quick: bool = False
    page: Path = PAGE

    def trials(self, full: int) -> int:
        """How often to repeat what a full-size run repeats `full` times."""
        return max(full // _QUICK_SHARE, _FEWEST_TRIALS) if self.quick else full

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Replace the text between `<!-- table: name -->` and `<!-- end -->`."""
        rule = [":--", *["--:"] * (len(header) - 1)]
        table = "".join(f"| {' | '.join(cells)} |\n" for cells in (header, rule, *rows))
        path = self.folder / self.page.name
        page = (path if path.exists() else self.page).read_text(encoding="utf-8")
        slot = re.search(rf"<!-- table: {name} -->\n(.*?)<!-- end -->", page, re.DOTALL)
        if slot is None:
            raise LookupError(f"{self.page.name} has no place for the table {name!r}")
        self.folder.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{page[: slot.start(1)]}\n{table}\n{page[slot.end(1) :]}", "utf-8")

    def figure(self, name: str, figure: Figure) -> None:
        """Save `figures/<page>-<name>.png`."""
        for axes in figure.axes:
            axes.grid(alpha=0.25)
            axes.spines[["top", "right"]].set_visible(False)
        (self.folder / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.folder / "figures" / f"{self.page.stem}-{name}.png", dpi=110)


def progress(cases: Sequence[Case], label: str) -> Iterable[Case]:
    """Iterate over the cases with a progress bar."""
    bar: Iterable[Case] = tqdm(cases, desc=label, unit="case")
    return bar


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def percent(share: float, digits: int = 1) -> str:
    return f"{share:.{digits}%}".replace("-", "−")
