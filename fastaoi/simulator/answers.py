"""The answers of a user's dispatch rule. It is asked from Python when a view first occurs, and its answer is kept."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.model import asking

UNKNOWN = -1
_CELLS = 1 << 22
_MISSED, _CHOICES = range(2)


class Answers(NamedTuple):
    """A hash table of a user's rule. A key holds the fields of the view that the rule has ever read."""

    reads: Flags
    """By field of the view."""
    key: Ints
    """The latest one that was looked up."""
    keys: Ints
    first_choice: Ints
    """These two are by slot. Choices count from 1, so an empty slot has 0."""
    chosen: Flags
    chances: Floats
    """By choice: its servers, and its probability summed with those before it in its answer. An answer's last has 1."""
    counts: Ints
    """The slot at which the latest key _MISSED, and how many _CHOICES are kept."""

    @classmethod
    def empty(cls, servers: int, is_used: bool) -> "Answers":
        slots = max(_CELLS // (servers + 1), 16) if is_used else 1
        return cls(
            reads=np.zeros(len(asking.FIELDS), bool),
            key=np.zeros(servers + 1, np.int64),
            keys=np.zeros((slots, servers + 1), np.int64),
            first_choice=np.zeros(slots, np.int64),
            chosen=np.zeros((slots, servers), bool),
            chances=np.zeros(slots),
            counts=np.zeros(2, np.int64),
        )

    def add(self, answer: asking.Answer) -> None:
        """Keep the answer for the key that has just missed."""
        if answer.fault:
            raise answer.fault
        reads = np.array([field in answer.reads for field in asking.FIELDS])
        # Keys that lack a field are void, and a crowded table is slow. `look_up` then misses once more.
        first = self.counts[_CHOICES] + 1
        if (reads > self.reads).any() or 2 * first > len(self.keys):
            self.reads[reads], self.first_choice[:], self.counts[_CHOICES] = True, 0, 0
        elif 2 * len(answer.choices) > len(self.keys):
            raise LimitError(f"the dispatch rule has {len(answer.choices):,} answers to one view. Give it fewer.")
        else:
            slot, total = self.counts[_MISSED], 0.0
            self.keys[slot], self.first_choice[slot] = self.key, first
            for choice, (servers, chance) in enumerate(answer.choices, first):
                self.chosen[choice], self.chances[choice] = False, (total := total + chance)
                self.chosen[choice, list(servers)] = True
            self.chances[choice], self.counts[_CHOICES] = 1.0, choice


@helper(inline=True)
def look_up(answers: Answers, random: np.random.Generator) -> int:
    """Draw one of the choices that answer `key`, or return UNKNOWN."""
    key, slot = answers.key, 0
    for code in key:
        slot = (slot * 1_000_003 + code * 7919) % 2_147_483_647  # any large primes do
    slot %= len(answers.keys)
    while answers.first_choice[slot]:  # collisions move on to the next slot
        same = True
        for place in range(len(key)):
            same = same and answers.keys[slot, place] == key[place]
        if same:
            choice = answers.first_choice[slot]
            chance = random.random() if answers.chances[choice] < 1 else 0.0
            while answers.chances[choice] <= chance:
                choice += 1
            return choice
        slot = (slot + 1) % len(answers.keys)
    answers.counts[_MISSED] = slot
    return UNKNOWN
