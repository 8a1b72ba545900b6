"""Telling what each channel of an image is, by its name or by its part of a file's name, and finding it again."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

# A word is a row of letters with any number after it, or a number: r01c02-ch1 is r01, c02 and ch1.
_WORD = re.compile(r"[^\W\d_]+\d*|\d+")
_GUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.IGNORECASE)  # MetaMorph gives each file one
_NUCLEAR_STAIN = re.compile(
    r"dapi|hoechst|draq|nucle[iau]|histone|h2b|to-?pro|sytox|propidium|h33\d{3}|(?<![a-z])(dna|blue)(?![a-z])",
    re.IGNORECASE,
)


def is_nuclear_stain(name: str) -> bool:
    """Return whether a channel's name is that of a usual stain of nuclei. Among fluorescent colours, that is blue."""
    return _NUCLEAR_STAIN.search(name) is not None


@dataclass(frozen=True)
class ChannelNames:
    """Holds for each channel, by its number, the name that its file states, and the stem of a file of its own.

    Either may be empty. A layer without a file has its own name as the stem.
    """

    stated: Mapping[int, str]
    stems: Mapping[int, str]

    def names(self) -> dict[int, str]:
        """Return the stated names if they tell the channels apart, and else the words in which the stems differ."""
        parts = {channel: " ".join(words) for channel, words in self._differing_words().items()}
        prefers_stems = not _are_distinct(self.stated) and len(set(parts.values())) == len(self.stated)
        return parts if prefers_stems else dict(self.stated)

    def find(self, name: str) -> list[int]:
        """Return the channels that have this name, or else those whose stems have it in the part that differs."""
        wanted = _folded(_WORD.findall(name))
        named = [channel for channel, own in self.names().items() if own.casefold() == name.casefold()]
        if named or not wanted:
            return named
        in_stems = [channel for channel, words in self._differing_words().items() if wanted in _folded(words)]
        return in_stems or [channel for channel, own in self.stated.items() if own.casefold() == name.casefold()]

    def _differing_words(self) -> dict[int, list[str]]:
        """Return the words of each stem, without those at the start and at the end that all stems share."""
        words = [_WORD.findall(_GUID.sub(" ", stem)) for stem in self.stems.values()]
        start = _shared_start(words)
        end = _shared_start([each[start:][::-1] for each in words])
        return {channel: each[start : len(each) - end] for channel, each in zip(self.stems, words, strict=True)}


def _shared_start(lists: Sequence[Sequence[str]]) -> int:
    """Return how many words at their start all lists have in common."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*lists, strict=False))))


def _are_distinct(names: Mapping[int, str]) -> bool:
    return all(names.values()) and len(set(names.values())) == len(names)


def _folded(words: Sequence[str]) -> str:
    """Return the words in lower case and between spaces, so that `in` matches only whole words."""
    return f" {' '.join(words).casefold()} " if words else ""
