"""Which speaker each channel is for. A layout is WAV's mask of speakers, or 0 if unknown."""

from collections.abc import Sequence

#: In the order of their bits, which is the order of the channels.
_SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR".split()  # noqa: SIM905
#: What a format that stores no layout means by each count of channels, in FFmpeg's words.
USUAL_NAMES = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
#: Those layouts. Where there is one pair of surround speakers, players take side and back alike.
_USUAL = {3: [0x7], 4: [0x33, 0x603], 5: [0x37, 0x607], 6: [0x3F, 0x60F], 7: [0x70F], 8: [0x63F]}
#: For each channel of Vorbis and Opus, its place in WAV's order.
VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}


def from_speakers(names: Sequence[str]) -> tuple[int, list[int]]:
    """The layout of channels with those names, and the order that they must be taken in."""
    if len(set(names) & set(_SPEAKERS)) < len(names):
        return 0, list(range(len(names)))
    bits = [_SPEAKERS.index(name) for name in names]
    return sum(1 << bit for bit in bits), sorted(range(len(bits)), key=bits.__getitem__)


def is_plain(layout: int) -> bool:
    """Whether there is nothing to say but the count of channels."""
    return layout in (0, 0x1, 0x4, 0x3)


def is_usual(layout: int) -> bool:
    return is_plain(layout) or layout in _USUAL.get(layout.bit_count(), ())


def describe(layout: int) -> str:
    return "+".join(name for bit, name in enumerate(_SPEAKERS) if layout >> bit & 1)
