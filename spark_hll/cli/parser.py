"""The commands, and which flags each takes. These names are public, and must not change."""

import argparse
from typing import Any, NamedTuple, NoReturn

from spark_hll import __version__
from spark_hll.cli.flags import FLAGS

_READING = "--where --format --type --date-format --epoch --zone"
_READING_TEXT = f"{_READING} --encoding --delimiter --quoting --null"
_ANALYSIS = (
    f"--confidence --key --sketch --precision --sketch-format --output --overwrite {_READING_TEXT}"
)
_STARTS = "--week-start --year-start"
_NEW_TABLE = "--using --precision --sketch-format"
_UNIONS = f"{_STARTS} --since --until --fill --by --plot {_ANALYSIS}"


class _Command(NamedTuple):
    """Flags are separated by spaces. `--a|--b` requires exactly one of the two."""

    summary: str
    required: str
    optional: str
    example: str


_COMMANDS = {
    "count": _Command(
        "count distinct keys, with an interval",
        required="",
        optional=f"--by --time --unit {_STARTS} {_ANALYSIS}",
        example="events.csv --key user_id --by country",
    ),
    "sketch": _Command(
        "store a sketch for each group",
        required="--key --output",
        optional=f"--by --precision --sketch-format --overwrite {_READING_TEXT}",
        example="events.csv --key user_id --by day --by country --output daily",
    ),
    "merge": _Command(
        "merge stored sketches into coarser groups",
        required="--output",
        optional=f"--by --sketch --overwrite {_READING_TEXT}",
        example="daily --by country --output countries",
    ),
    "inspect": _Command(
        "describe stored sketches and find damaged ones",
        required="",
        optional="--sketch --where --format --encoding --delimiter --quoting --null",
        example="daily",
    ),
    "overlap": _Command(
        "estimate what each pair of sets shares",
        required="--label",
        optional=f"--by --plot {_ANALYSIS}",
        example="daily --label country --plot overlap.png",
    ),
    "similar": _Command(
        "find the similar pairs among many sets",
        required="--label --threshold",
        optional=_ANALYSIS,
        example="daily --label day --threshold 0.5",
    ),
    "venn": _Command(
        "estimate each region of up to five sets",
        required="--label",
        optional=f"--by --plot {_ANALYSIS}",
        example="daily --label country --where \"country IN ('DE', 'FR', 'IT')\"",
    ),
    "frequency": _Command(
        "estimate how many keys are in at least 1, 2, 3, … of the sets",
        required="--label",
        optional=f"--by --plot {_ANALYSIS}",
        example="daily --label day --plot days-active.png",
    ),
    "funnel": _Command(
        "estimate how many keys are in the first set, the first two, and so on",
        required="--label --steps",
        optional=f"--by --plot {_ANALYSIS}",
        example="daily --label country --steps DE,FR,IT",
    ),
    "rolling": _Command(
        "count distinct keys in a window that ends with each period",
        required="--time",
        optional=f"--days --periods --unit {_UNIONS}",
        example="daily --time day --days 7",
    ),
    "cumulative": _Command(
        "count distinct keys up to the end of each period",
        required="--time",
        optional=f"--unit --reset {_UNIONS}",
        example="daily --time day --reset month",
    ),
    "growth": _Command(
        "estimate each period's new, retained, returned and churned keys",
        required="--time",
        optional=f"--unit {_STARTS} --since --until --by --plot {_ANALYSIS}",
        example="daily --time day --unit month --plot growth.png",
    ),
    "retention": _Command(
        "estimate how many of each period's keys come back",
        required="--time --periods",
        optional=f"--unit {_STARTS} --until --cohort --by --plot {_ANALYSIS}",
        example="daily --time day --periods 1,7,28",
    ),
    "rollup": _Command(
        "add events to a table of daily sketches",
        required="--key --time --into|--into-table",
        optional=f"--by --window {_STARTS} --replace-where {_NEW_TABLE} {_READING_TEXT}",
        example="events.csv --key user_id --time day --by country --into history",
    ),
    "stream": _Command(
        "keep a table of windowed sketches up to date",
        required="--key --time --window --into|--into-table --checkpoint",
        optional=f"--by {_STARTS} --watermark --once {_NEW_TABLE} {_READING}",
        example="events --key id --time at --window '1 hour' --into hourly --checkpoint state",
    ),
    "demo": _Command(
        "compare estimates with exact answers on a year of flights",
        required="",
        optional="--figures --overwrite",
        example="--figures pictures",
    ),
}


class _OneLineErrorParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"spark-hll: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parsed result has every flag, with None for those that the command does not take."""
    parser = _OneLineErrorParser(
        prog="spark-hll",
        description="Distinct counts and set overlaps with error bars, on HyperLogLog sketches.",
        epilog=_examples("count", "sketch", "overlap"),
    )
    parser.add_argument("--version", action="version", version=f"spark-hll {__version__}")
    parser.set_defaults(input=[], **{flag[2:].replace("-", "_"): None for flag in FLAGS})
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        description = f"{command.summary.capitalize()}."
        if "--key" in command.optional:
            description += "\nWith --key the input is events, and without it stored sketches."
        subparser = commands.add_parser(
            name, help=command.summary, description=description, epilog=_examples(name)
        )
        if name != "demo":
            subparser.add_argument(
                "input", nargs="+", metavar="INPUT", help="files, folders or catalog tables"
            )
        for flags in command.required.split():
            if "|" in flags:
                either = subparser.add_mutually_exclusive_group(required=True)
                for flag in flags.split("|"):
                    either.add_argument(flag, **FLAGS[flag])
            else:
                subparser.add_argument(flags, required=True, **FLAGS[flags])
        for flag in f"{command.optional} --verbose".split():
            subparser.add_argument(flag, **FLAGS[flag])
    return parser


def _examples(*names: str) -> str:
    lines = [f"  spark-hll {name} {_COMMANDS[name].example}" for name in names]
    return "\n".join(["for example:", *lines])
