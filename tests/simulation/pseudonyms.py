"""Law 8, held against every pseudonym that a reader has been given. It imports nothing from the product."""

import re


class Ledger:
    def __init__(self, history, clock, counts):
        self._history, self._clock, self._counts = history, clock, counts
        self._readers, self._meanings, self._given = {}, {}, {}

    def note(self, reader, subjects, value, pseudonym):
        """`subjects` is None if it is not certain whose the value is."""
        assert re.fullmatch("p-[0-9a-f]{16}", pseudonym), f"law 8: {pseudonym!r} is no pseudonym"
        other = self._readers.setdefault(pseudonym, reader)
        assert other == reader, f"law 8: {reader} and {other} have the same pseudonym for {value}"
        if subjects is None:
            return
        # Whoever returns after an erasure is someone new.
        meaning = reader, value, *sorted((one, self._history.now.erased_at(one)) for one in subjects)
        earlier = self._meanings.setdefault(pseudonym, meaning)
        assert earlier == meaning, f"law 8: one pseudonym stands for {earlier} and for {meaning}"
        given, since = self._given.setdefault(meaning, (pseudonym, self._clock()))
        assert given == pseudonym, f"law 8: the pseudonym for {meaning} has changed"
        self._counts["law 8: a pseudonym is stable"] += bool(subjects) and since < self._clock()

    def lose_since(self, time):
        """An empty folder gets only the keys that the backup has."""
        self._given = {meaning: one for meaning, one in self._given.items() if one[1] <= time}
