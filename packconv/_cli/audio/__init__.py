"""Audio files and pipes: each is read to its true end, or refused.

Some faults cannot be seen. Nothing states the length of raw AAC or AC-3, of MP3 without a Xing
frame, or of PCM that was written to a pipe, so a cut goes unseen there, and tags after such PCM
pass for samples. PCM has no checksum to show damage. A picture in a tag that follows MP3 or raw AAC
can look like damaged sound, and the file is then refused.
"""

from packconv._cli.audio.reading import EXTENSIONS, AudioFile
from packconv._cli.audio.source import NotAudioError

__all__ = ["EXTENSIONS", "AudioFile", "NotAudioError"]
