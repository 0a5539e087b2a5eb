"""Text as TF-IDF features of its words, their beginnings, and pairs of words."""

import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torch_slide._core.progress import tracked

# Scripts that put no spaces between words: Thai to Myanmar, Khmer, kana and Han. Each character
# counts as a word.
_UNSPACED = "\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
# `\w` leaves out the vowel signs of Arabic, Hebrew and the Indic scripts.
_SIGNS = "\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u0963\u0981-\u0dff"
# Model files depend on these two: other values make another kind of column.
TOKEN = re.compile(rf"(?:(?![{_UNSPACED}])[\w{_SIGNS}])+|\S")
STEM = 5
_ASCII_TOKEN = re.compile(r"[0-9_a-z]+|\S")  # the same tokens, sooner
_QUOTES = str.maketrans(
    dict.fromkeys("\u2018\u2019\u02bc", "'") | dict.fromkeys("\u201c\u201d", '"')
)
_WORD = re.compile(
    rf"[{_UNSPACED}]{{1,2}}|(?<!\S)\W*(?:[^\W\d_]|[-'{_SIGNS}])*[^\W\d_][^\s\w]*(?!\S)"
)
# A model file holds a weight for each term and class. With more terms than the first number, pairs
# seen in one row only are left out: they are most of the terms, and unlike rare words add little.
# Beyond the second, the rarest terms go.
_FEW_TERMS = 50_000
_MOST_TERMS = 200_000


def words_per_text(texts: Sequence[str]) -> float:
    """How many words of letters a text has on average. A code, a path or an address has none."""
    sample = texts[:: max(1, len(texts) // 500)]
    return sum(len(_WORD.findall(text[:200])) for text in sample) / max(len(sample), 1)


def terms_of(text: str, *, plain_quotes: bool = True) -> list[str]:
    """The words, the pairs of neighbours, and the beginnings by which 'refunded' meets 'refund'."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_QUOTES) if plain_quotes else text)
    words = (_ASCII_TOKEN if text.isascii() else TOKEN).findall(text.casefold())
    stems = [f"{word[:STEM]}*" for word in words if len(word) >= STEM]
    return [*words, *map(" ".join, pairwise(words)), *stems]


@dataclass(frozen=True, eq=False)
class NgramColumn:
    """A column of text, with one feature for each term."""

    name: str
    terms: tuple[str, ...]
    idf: NDArray[np.float64]
    plain_quotes: bool = False  # whether curly ones count as straight, as they do from format 4
    # An unknown term has no feature, but counts with this idf in the length of its row. Without
    # that, the known terms of a new text would weigh more than those of a held-out one.
    unknown_idf: float = 0.0

    @classmethod
    def fit(cls, name: str, texts: Sequence[str]) -> "NgramColumn":
        """Choose the terms, and weigh each by its rarity."""
        rows_with = Counter[str]()
        for text in tracked(f"Finding the words of {name}", texts):
            rows_with.update(set(terms_of(text)))
        terms = sorted(rows_with)
        if len(terms) > _FEW_TERMS:
            terms = [term for term in terms if rows_with[term] > 1 or " " not in term]
        terms = sorted(sorted(terms, key=rows_with.__getitem__, reverse=True)[:_MOST_TERMS])
        counts = np.array([rows_with[term] for term in terms])
        idf = 1 + np.log((1 + len(texts)) / (1 + np.append(counts, 1)))
        return cls(name, tuple(terms), idf[:-1], True, float(idf[-1]))

    @property
    def width(self) -> int:
        return len(self.terms)

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}:{term}" for term in self.terms]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {term: place for place, term in enumerate(self.terms)}

    def features(self, texts: Sequence[str]) -> Any:
        """CSR rows, of unit length if all terms of the text are known."""
        found, ends, others = array("i"), array("q", [0]), repeat(self.width)
        for text in tracked(f"Counting the words of {self.name}", texts):
            terms = terms_of(text, plain_quotes=self.plain_quotes)
            found.extend(map(self._places.get, terms, others))
            ends.append(len(found))
        shape = len(texts), self.width + 1  # the last column counts the unknown terms
        X = sparse.csr_matrix((np.ones(len(found)), found, ends), shape=shape)
        X, unknown = X[:, :-1], X[:, -1].toarray()[:, 0]
        X.sum_duplicates()
        X.data = (1 + np.log(X.data)) * self.idf[X.indices]
        squares = X.power(2) @ np.ones(self.width) + self.unknown_idf**2 * unknown
        X.data /= np.sqrt(squares).repeat(np.diff(X.indptr))
        return X
