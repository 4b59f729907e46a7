"""Rank a folder's recordings as covers of a query."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from packconv._cli.audio import EXTENSIONS
from packconv._cli.console import UserError, complain, print_json, progress
from packconv._cli.features import Features, default_cache, features_of
from packconv._table import format_table


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("query", metavar="QUERY", type=Path, help="a recording, or an excerpt")
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="searched with its subfolders")
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="where features are kept; default: ~/.cache/packconv",
    )


def _references(arguments: Namespace, cache: Path) -> dict[Path, Features]:
    paths = [
        path
        for path in sorted(arguments.folder.rglob("*"))
        if path.suffix.lower() in EXTENSIONS and not path.name.startswith(".") and not path.is_dir()
    ]
    found, problems = {}, []
    with progress("features", len(paths), "file") as advance:
        for path in paths:
            try:
                if not (path.exists() and path.samefile(arguments.query)):
                    found[path] = features_of(path, cache)
            except (UserError, OSError) as error:
                problems.append(error)
            advance(1)
    for problem in problems:
        complain(f"skipped: {problem}")
    if not found:
        raise UserError(f"{arguments.folder} holds no other recording that can be matched")
    return found


def _rank(
    query: Features, references: dict[Path, Features], snr_db: float | None
) -> list[dict[str, Any]]:
    from packconv._cli.ranking import best_matches  # scipy.signal is slow to import

    matches = best_matches(query, list(references.values()), snr_db)
    ranked = sorted(zip(matches, references, strict=True), key=lambda pair: -pair[0].score)
    return [{"file": str(path), **match._asdict()} for match, path in ranked]


def run(arguments: Namespace) -> int:
    if not arguments.folder.is_dir():
        raise UserError(f"{arguments.folder} is not a folder")
    cache = arguments.cache or default_cache()
    query = features_of(arguments.query, cache)
    ranking = _rank(query, _references(arguments, cache), arguments.snr_db)
    if arguments.json:
        print_json(ranking)
        return 0
    lines = [
        [
            str(i),
            f"{r['score']:.4f}",
            f"{r['key_shift']:+d}",
            f"{r['offset_seconds']:.1f}",
            r["file"],
        ]
        for i, r in enumerate(ranking, 1)
    ]
    print(format_table(["rank", "score", "key shift", "offset, s", "file"], lines))
    return 0
