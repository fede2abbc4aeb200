"""Decides whether answers with different validators (ETag or Last-Modified) are of one archive.

Mirrors give one file different validators, and so does uploading it again. So a new validator
proves no change. It only makes us fetch the fingerprint's ranges again, and compare them.
"""

from collections.abc import Callable

from hrlzfs._io.byte_source import Fingerprint

# Takes a start and a stop. Gives those bytes, and the validators of the answers that held them.
Fetch = Callable[[int, int], tuple[bytes, set[str]]]

# How often a range is fetched in the hope that a certain mirror answers.
_TRIES_WITH_CHECKSUMS, _TRIES_WITHOUT_CHECKSUMS = 4, 32
_MOST_VALIDATORS = 1024


class Mirrors:
    """One thread at a time may call `confirm`."""

    def __init__(
        self, fingerprint: Fingerprint, has_checksums: bool, fetch: Fetch, trusted: set[str]
    ) -> None:
        """`has_checksums` says whether the caller checks each page too."""
        self._fingerprint, self._has_checksums, self._fetch = fingerprint, has_checksums, fetch
        # For each range, the validators under which it has had the right bytes.
        self._matched = {span: set(trusted) for span in fingerprint}
        # Whether the server seems to make up a new validator for each answer.
        self._is_erratic = False

    def is_known(self, validator: str) -> bool:
        """Whether an answer with this validator can be used with no further request."""
        return (self._is_erratic and self._has_checksums) or all(
            validator in matched for matched in self._matched.values()
        )

    def confirm(self, validator: str) -> bool:
        """Whether an answer with this validator is of the archive that was opened."""
        if self._is_erratic:
            return self._has_checksums or self.is_unchanged()
        return all(self._is_erratic or self._matches(span, validator) for span in self._matched)

    def is_unchanged(self) -> bool:
        """Whether the mirror that answers next has the archive that was opened."""
        return all(hash(self._fetch(*span)[0]) == own for span, own in self._fingerprint.items())

    def _matches(self, span: tuple[int, int], validator: str) -> bool:
        matched = self._matched[span]
        if len(matched) > _MOST_VALIDATORS:
            matched.clear()
        tries = _TRIES_WITH_CHECKSUMS if self._has_checksums else _TRIES_WITHOUT_CHECKSUMS
        known_before = len(matched)
        for _ in range(tries):
            if validator in matched:
                return True
            data, validators = self._fetch(*span)
            if hash(data) != self._fingerprint[span]:
                return False
            matched |= validators
        if validator in matched:
            return True
        self._is_erratic = len(matched) - known_before >= tries
        return self._is_erratic or self._has_checksums
