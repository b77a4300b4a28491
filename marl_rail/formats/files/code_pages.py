"""Guess the Windows code page of text that is not Unicode. It may hold no more than a few names."""

import math
import re
from collections import Counter

SAMPLE_BYTES = 200_000
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "cp936", "cp949", "cp950", "cp874"]
LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257")

# Each of these standards lists its common characters together. For such a range: its first and last code, how many
# characters it has, and their rough share of a text.
COMMON = {
    "cp936": ((0xB0A1, 0xD7F9, 3755, 0.95), (0xD8A1, 0xF7FE, 3008, 0.04)),
    "cp949": ((0xB0A1, 0xC8FE, 1200, 0.95), (0xCAA1, 0xFDFE, 4888, 0.005)),
    "cp932": ((0x829F, 0x8396, 170, 0.25), (0x889F, 0x9872, 2965, 0.7), (0x989F, 0xEAA4, 3390, 0.02)),
    "cp950": ((0xA440, 0xC67E, 5401, 0.98), (0xC940, 0xF9D5, 7652, 0.015)),
}
RARE_PROBABILITY = 5e-7
ODD_SYLLABLE_PROBABILITY = 3e-5
PUNCTUATION_PROBABILITY = 1e-4
MIN_MEAN_PROBABILITY = 5e-5
# By their numbers in Unicode's table of Hangul. Korean names seldom have others.
PLAIN_INITIALS = {0, 2, 3, 5, 6, 7, 9, 11, 12, 14, 15, 16, 17, 18}
PLAIN_FINALS = {0, 1, 4, 8, 16, 17, 21}
ODD_VOWELS = {3, 10, 15}


def code_pages(data: bytes) -> list[str]:
    """Return the likeliest code page of the data, and after it some that could be mistaken for it."""
    words = {word for word in re.findall(rb"[@-\xff]+", data[: 50 * SAMPLE_BYTES]) if not word.isascii()}
    sample = b" ".join(sorted(words))
    sample = sample if len(sample) <= SAMPLE_BYTES else sample[:SAMPLE_BYTES].rpartition(b" ")[0]
    # Latin scripts have an accent here and there. In the others, whole words lie outside ASCII.
    if 2 * sum(byte > 127 for byte in sample) > len(sample):
        attempts = {page: decoded(sample, page) for page in COMMON}
        texts = {page: text for page, text in attempts.items() if text}
        fits = {page: _mean_probability(text, page) for page, text in texts.items()}
        eastern = sorted(fits, key=lambda page: -fits[page])
        is_eastern = bool(eastern) and fits[eastern[0]] >= MIN_MEAN_PROBABILITY
        if re.search(rb"[\x80-\xff]{3}", sample):
            if guesses := _other_script(sample, eastern if is_eastern else []):
                return guesses
        elif is_eastern and len(texts[eastern[0]]) > 2 and not re.search("[A-Za-z]", texts[eastern[0]]):
            return eastern
    return sorted(LATIN_PAGES, key=lambda page: _oddities(decoded(sample, page)))


def _other_script(sample: bytes, eastern: list[str]) -> list[str]:
    """Return the likely code pages of a sample that is not in a Latin script.

    `eastern` has the East Asian ones that fit.
    """
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(sample, cp_isolation=OTHER_SCRIPTS, threshold=0.5)]
    words_as_cyrillic = (decoded(sample, "cp1251") or "-").split()
    if all(word.isalpha() and (word.istitle() or word.islower()) for word in words_as_cyrillic):
        hebrew = decoded(sample, "cp1255") or "-"
        if all(map(str.islower, words_as_cyrillic)) and re.fullmatch("[\u05d0-\u05ea ]+", hebrew):
            return ["cp1255", "cp1251", "cp1253"]  # which has no capitals
        # On a few names the statistics are weak, and Greek is the only other script with these capitals.
        greek = next((page for page in guesses if page in ("cp1251", "cp1253")), "") == "cp1253"
        return ["cp1253", "cp1251"] if greek else ["cp1251", "cp1253"]
    # Nearly any bytes are Japanese half-width letters, in which nobody writes a timetable.
    narrow = len(re.findall("[\uff61-\uff9f]", decoded(sample, "cp932") or "")) > len(sample) / 2
    return eastern or sorted(guesses, key=lambda page: narrow and page == "cp932")


def decoded(data: bytes, encoding: str) -> str | None:
    """Return the data as text, or None if it is no text in this encoding."""
    try:
        text = data.decode(encoding)
    except UnicodeError:
        return None
    return None if "\0" in text else text


def _mean_probability(text: str, page: str) -> float:
    """Return the geometric mean, over the characters, of the probability of each in a name."""
    counts = Counter(char for char in text if not char.isascii())
    log_likelihood = sum(count * math.log(_probability(char, page)) for char, count in counts.items())
    return math.exp(log_likelihood / (counts.total() or 1))


def _probability(char: str, page: str) -> float:
    code = int.from_bytes(char.encode(page, "replace"))
    if "\u3000" <= char <= "\u3011" or "\uff01" <= char <= "\uff5e" or char in "\u30f6\u30fb\u30fc":
        return PUNCTUATION_PROBABILITY
    if page in ("cp936", "cp949") and code & 0xFF < 0xA1:  # added later, between the ranges
        return RARE_PROBABILITY
    if "\uac00" <= char <= "\ud7a3":
        initial, rest = divmod(ord(char) - 0xAC00, 21 * 28)
        if initial not in PLAIN_INITIALS or rest // 28 in ODD_VOWELS or rest % 28 not in PLAIN_FINALS:
            return ODD_SYLLABLE_PROBABILITY
    return next((share / size for first, last, size, share in COMMON[page] if first <= code <= last), RARE_PROBABILITY)


def _oddities(text: str | None) -> float:
    """Count what betrays the wrong page: signs within words, and letters that hardly any name has."""
    if text is None:
        return float("inf")
    return sum(
        not (char.isascii() or char.isalpha() or char in "\u2018\u2019\u2013\u2014\xa0°") or char in "Ÿªºƒ"
        for char in text
    )
