"""The paper's two applications, built on packconv's public functions."""

from packconv.apps import covers, mpeg7

__all__ = ["covers", "mpeg7"]
