"""Whether bytes that are not UTF-8 are Western European text in Windows-1252.

Any bytes can be read as Windows-1252, so the result must be judged: another code page gives
symbols inside words, words with no plain letter, or accents that no one language combines.
"""

import re
from collections.abc import Iterable

# The letters beyond ASCII of each language. Icelandic is left out: Turkish would pass for it.
_ALPHABETS = [
    set(letters)
    for letters in (
        "àâæçéèêëîïôœùûüÿ",  # French and Dutch
        "äöüßé",  # German and Finnish
        "áéíóúüñºª",  # Spanish
        "áàâãçéêíóôõúºª",  # Portuguese
        "àèéìòóùçï",  # Italian and Catalan
        "åäöæøé",  # Scandinavian
    )
]
# Signs that stand beside a word or a number, and those that may also stand between letters.
_SIGNS = "€£¥¢§©®™°±×÷«»„“”‘‚¿¡µ²³¼½¾‰•·†"  # noqa: RUF001
_JOINERS = "’´–—…\N{NO-BREAK SPACE}\N{SOFT HYPHEN}"  # noqa: RUF001
_WORD = re.compile(
    rf"(?<![A-Za-z])[A-Za-z]*+[^\0-\x7f{_JOINERS}](?:[A-Za-z]|[^\0-\x7f{_JOINERS}])*"
)
# Foreign names are allowed this share of the different words.
_ODD_SHARE = 0.05
# Words that are enough to judge by.
_ENOUGH = 2000


def looks_western(blocks: Iterable[bytes]) -> bool:
    """Judge a file by its `blocks`, in order."""
    words, joined = set[str](), False
    for block in blocks:
        if block.isascii():
            continue
        try:
            text = block.decode("cp1252")
        except UnicodeDecodeError:
            return False
        if re.search(
            rb"[\xc2\xc3][\x80-\xbf][a-z]|[a-z]\xc3[\x80-\xbf]|\xe2[\x80\x82][\x80-\xbf]", block
        ):
            return False  # partly UTF-8
        joined |= any(joiner in text for joiner in _JOINERS)
        if len(words) < _ENOUGH:
            words.update(_WORD.findall(text))
    # A lone letter, such as à, speaks for neither side.
    verdicts = [_is_western(word) for word in words if word.lower() not in ("à", "é", "è", "å")]
    return verdicts.count(False) <= _ODD_SHARE * len(verdicts) and (joined or any(verdicts))


def _is_western(word: str) -> bool:
    letters = word.strip(_SIGNS)
    accents = {letter.lower() for letter in letters if not letter.isascii()}
    if not accents:
        return len(word) - len(letters) <= 2
    if letters in ("º", "ª"):
        return True
    return (
        any(letter.isascii() for letter in letters)
        and not re.search(r"[^\0-\x7f]{3}|[a-z][À-Þ]", letters)
        and any(accents <= alphabet for alphabet in _ALPHABETS)
    )
