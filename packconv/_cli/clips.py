"""Places clips in a recording that is read once, a piece at a time.

A short clip is a template. A long one is stood for by a few excerpts, which vote on its place.
A clip is mixed to mono, with any channel that is the first's inverse turned over. The recording is
searched in that mix, as the mean of its channels, and as the first channel less the others.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from packconv import Finder, correlate, resample_poly
from packconv._types import Array

_APART = 0.9  # of a clip's length, between its matches, so that a loop's copies all count
_OTHER_MIX = 0.05  # by which a score must be higher, to be reported in place of the first mix's
_EXCERPT, _MAX_EXCERPTS = 2**16, 16  # the frames in one, and their number
_VOTES = 32  # of each excerpt
_DRIFT = 2e-4  # the most by which two recorders' clocks differ


class Match(NamedTuple):
    frame: int
    score: float
    mix: int


def polarities(frames: Array) -> tuple[int, ...]:
    """Return -1 for each channel that is the first's inverse, and 1 for the rest."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", frames, frames))
        return tuple(np.where(frames[:, 0] @ frames < -0.9 * norms[0] * norms, -1, 1).tolist())


class Template(NamedTuple):
    samples: Array  # mono, at the rate of what is searched
    polarities: tuple[int, ...]  # with which they were mixed
    start: int = 0  # in the file that they are from, at the same rate

    @classmethod
    def of(cls, frames: Array, ratio: Fraction, start: int = 0) -> "Template":
        """Its samples are empty if the frames' mix never changes."""
        signs = polarities(frames)
        samples = frames @ np.divide(signs, len(signs))
        if not np.ptp(samples):
            samples = samples[:0]
        elif ratio != 1:
            samples = resample_poly(samples, ratio.numerator, ratio.denominator)
        return cls(samples, signs, round(start * ratio))


def mixes_for(templates: Iterable[Template], channels: int) -> Array:
    """Return the weights of each mix to mono that is searched.

    Channels can cancel in any one mix. So there is the mean, the first channel less the others, and
    each mix that a template was made with.
    """
    signs = [(1,) * channels, (1,) + (-1,) * (channels - 1)]
    signs += [one.polarities for one in templates if len(one.polarities) == channels]
    weights: Array = np.array(list(dict.fromkeys(signs))) / channels
    return weights


def best_apart(
    matches: Iterable[Match], length: int, threshold: float | None, top: int | None
) -> list[Match]:
    """Return the matches of a clip of `length` that no better one overlaps, the best first."""
    distance, taken = math.ceil(_APART * length), dict[int, Match]()
    matches = (one for one in matches if abs(one.score) >= (threshold or 0))
    for match in sorted(matches, key=lambda one: _OTHER_MIX * (one.mix > 0) - abs(one.score)):
        near = (taken.get(match.frame // distance + step) for step in (-1, 0, 1))
        if all(other is None or abs(other.frame - match.frame) >= distance for other in near):
            taken[match.frame // distance] = match
    return list(taken.values())[:top]


class ClipSearch:
    """Finds templates of one length where they lie wholly within any mix of a recording."""

    def __init__(
        self, templates: Sequence[Template], mixes: int, threshold: float | None, top: int | None
    ) -> None:
        self.templates, rows = templates, [template.samples for template in templates]
        distance = _APART * len(rows[0])
        self._finders = [
            Finder(rows, threshold, top=top, distance=distance, absolute=True) for _ in range(mixes)
        ]
        self._matches: list[list[Match]] = [[] for _ in templates]

    def _keep(self, found: Iterable[Array]) -> None:
        for mix, records in enumerate(found):
            for template, frame, score, _ in records.tolist():
                self._matches[template].append(Match(frame, score, mix))

    def process(self, mixed: Array) -> None:
        self._keep(map(Finder.process, self._finders, mixed))

    def finish(self) -> list[list[Match]]:
        """Return each template's matches."""
        self._keep(map(Finder.flush, self._finders))
        return self._matches


class Ends:
    """Keeps the first and the last `length` frames of a recording's mixes."""

    def __init__(self, mixes: int, length: int) -> None:
        self._length, self.frames = length, 0
        self._head = self._tail = np.empty((mixes, 0))

    def process(self, mixed: Array) -> None:
        if self.frames < self._length:
            self._head = np.hstack([self._head, mixed[:, : self._length - self.frames]])
        self._tail = np.hstack([self._tail, mixed])[:, -self._length :]
        self.frames += mixed.shape[1]

    def overhangs(self, clip: Array) -> Iterable[Match]:
        """Yield the best match over each end, of those where half of the shorter file overlaps."""
        length, reach = len(clip), min(len(clip) - 1, self.frames)
        minimum = max(-(-min(length, self.frames) // 2), 3)  # any two pairs match
        beyond, lacking = length - minimum, length - 1 - reach
        for mixes, padding, first in (
            (self._head[:, :reach], (beyond, lacking), -beyond),
            (self._tail[:, -reach:], (lacking, beyond), self.frames - length + 1),
        ):
            for mix, row in enumerate(mixes if beyond > 0 else ()):
                padded = np.pad(row, padding, constant_values=np.nan)
                scores = correlate(padded, clip, "valid", normalize="overlap", min_periods=minimum)
                if not np.isnan(scores).all():
                    best = int(np.nanargmax(abs(scores)))
                    yield Match(first + best, float(scores[best]), mix)


class Excerpts:
    """Keeps the loudest block of each of up to 16 equal stretches of a file of unknown length."""

    def __init__(self) -> None:
        self.frames, self._stretch = 0, _EXCERPT
        self._kept: dict[int, tuple[float, int, Array]] = {}  # energy, start and frames

    def process(self, piece: Array) -> None:
        for at in range(0, len(piece), _EXCERPT):
            block = piece[at : at + _EXCERPT]
            blocks = [
                *self._kept.values(),
                (block.var(0).sum() * len(block), self.frames, block.copy()),
            ]
            self._stretch <<= self.frames >= _MAX_EXCERPTS * self._stretch
            blocks.sort(key=lambda one: one[0])
            self._kept = {one[1] // self._stretch: one for one in blocks}
            self.frames += len(block)

    def templates(self, ratio: Fraction) -> list[Template]:
        """Return those that have sound, in order, at `ratio` times their rate."""
        blocks = [one[1:] for _, one in sorted(self._kept.items())]
        if self._stretch == _EXCERPT:  # the whole file is here, and may be only one block
            whole, size = np.concatenate([block for _, block in blocks]), -(-self.frames // 8)
            blocks = [(at, whole[at : at + size]) for at in range(0, self.frames, size)]
        templates = [Template.of(block, ratio, start) for start, block in blocks]
        length = max(2, *(len(template.samples) for template in templates))
        return [template for template in templates if len(template.samples) == length]


class Vote(ClipSearch):
    """Places a file by its excerpts."""

    def __init__(self, excerpts: Sequence[Template], mixes: int) -> None:
        super().__init__(excerpts, mixes, None, _VOTES)

    def places(self, length: int, frames: int) -> list[Match]:
        """Return where a file of `length` may begin among the `frames` that were searched.

        A score is the mean of those of the excerpts that overlap, weighted by their levels.
        """
        size = len(self.templates[0].samples)
        starts = np.array([one.start for one in self.templates])
        levels = np.array([one.samples.std() for one in self.templates])
        found = [(i, *match) for i, matches in enumerate(self.finish()) for match in matches]
        table = np.array(found).reshape(-1, 4)
        voters, scores, mixes = table[:, 0].astype(int), table[:, 2], table[:, 3]
        offsets, places = table[:, 1] - starts[voters], []
        for voter, offset, score, mix in zip(voters, offsets, scores, mixes, strict=True):
            if 2 * (min(offset + length, frames) - max(offset, 0)) < min(length, frames):
                continue
            agrees = abs(offsets - offset) <= 2 + _DRIFT * abs(starts[voters] - starts[voter])
            agrees &= (mixes == mix) & (scores * score > 0)
            # The clocks drift, so the first excerpt that is clearly found tells the start.
            first = np.flatnonzero(agrees & (2 * abs(scores) >= abs(scores[agrees]).max(initial=0)))
            counted = levels[(offset + starts >= 0) & (offset + starts + size <= frames)].sum()
            mean = np.clip(scores[agrees] @ levels[voters[agrees]] / counted, -1, 1)
            places += [Match(int(offsets[i]), float(mean), int(mix)) for i in first[:1]]
        return places
