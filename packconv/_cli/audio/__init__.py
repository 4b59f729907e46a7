"""Audio files and pipes: each is read to its true end, or refused."""

from packconv._cli.audio.reading import EXTENSIONS, AudioFile
from packconv._cli.audio.source import NotAudioError

__all__ = ["EXTENSIONS", "AudioFile", "NotAudioError"]
