"""Rank a folder's recordings as covers of a query."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from packconv._cli.audio import EXTENSIONS, AudioFile, NotAudioError
from packconv._cli.console import UserError, complain, print_json, progress
from packconv._cli.features import Features, default_cache, features_of
from packconv._cli.flags import counting_number
from packconv._cli.taps import holds_taps
from packconv._table import format_table

EPILOG = """\
columns:
  score       near 1 for a whole copy. An excerpt or a cover may score far less, and chance more
              on a short query, so it means little by itself
  key shift   semitones by which the query is above the recording
  offset      seconds into the recording at which the query starts
  lead        how far the score is above those of the other recordings, in their standard
              deviations; - with fewer than 8 others. Over 6 is seldom chance

example:
  packconv match excerpt.m4a ~/Music --top 5
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("query", metavar="QUERY", type=Path, help="a recording, or an excerpt")
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="searched with its subfolders")
    parser.add_argument("--top", type=counting_number, metavar="K", help="print only the best K")
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="where features are kept; default: packconv in $XDG_CACHE_HOME, or else in ~/.cache",
    )


def _candidates(folder: Path, problems: list[object]) -> Iterator[Path]:
    """The files that are named as audio or can be read as it. Linked folders are searched once."""
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=problems.append, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort(key=lambda name: (os.path.islink(os.path.join(parent, name)), name))
        for path in (Path(parent, name) for name in names if not name.startswith("._")):
            if path.suffix.lower() in EXTENSIONS or _is_audio(path):
                if path.name.startswith("."):
                    problems.append(f"{path} is hidden; rename it to have it matched")
                else:
                    yield path


def _is_audio(path: Path) -> bool:
    try:
        if not path.is_file() or not path.stat().st_size or holds_taps(path):
            return False
        with AudioFile(path):
            return True
    except (NotAudioError, OSError):
        return False
    except UserError:  # it is audio, and damaged
        return True


def _references(arguments: Namespace, cache: Path) -> dict[Path, Features]:
    found: dict[Path, Features] = {}
    problems: list[object] = []
    paths = sorted(_candidates(arguments.folder, problems))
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
    from packconv._cli.ranking import best_matches, leads  # scipy.signal is slow to import

    matches = best_matches(query, list(references.values()), snr_db)
    ranked = sorted(zip(matches, references, strict=True), key=lambda pair: -pair[0].score)
    return [
        {"file": str(path), **match._asdict(), "lead": lead}
        for (match, path), lead in zip(ranked, leads([m.score for m, _ in ranked]), strict=True)
    ]


def run(arguments: Namespace) -> int:
    if not arguments.folder.is_dir():
        raise UserError(f"{arguments.folder} is not a folder")
    cache = arguments.cache or default_cache()
    query = features_of(arguments.query, cache)
    ranking = _rank(query, _references(arguments, cache), arguments.snr_db)[: arguments.top]
    if arguments.json:
        print_json(ranking)
        return 0
    lines = [
        [
            str(i),
            f"{r['score']:.4f}",
            f"{r['key_shift']:+d}",
            f"{r['offset_seconds']:.1f}",
            f"{r['lead']:.1f}".replace("nan", "-"),
            r["file"],
        ]
        for i, r in enumerate(ranking, 1)
    ]
    print(format_table(["rank", "score", "key shift", "offset, s", "lead", "file"], lines))
    return 0
