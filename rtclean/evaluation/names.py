"""Channel names as a page shows them. Two channels never get the same name, and every cut is marked."""

import re
from collections import Counter
from collections.abc import Sequence

MAX_LETTERS = 16  # in a figure, where a name cannot wrap


def short_names(ch_names: Sequence[str], max_letters: int = MAX_LETTERS) -> dict[str, str]:
    """By channel. A long name loses the words that most others have too, so its own words stay."""
    words = {name: re.findall(r"[^\W_]+[\W_]*|[\W_]+", _tidy(name)) for name in ch_names}
    counts = Counter(word for own in words.values() for word in set(own))
    short = {name: _shortened(own, counts, max_letters) for name, own in words.items()}
    users = Counter(short.values())
    for number, name in enumerate(ch_names, 1):
        if users[short[name]] > 1:
            short[name] += f" #{number}"
    return short


def _tidy(name: str) -> str:
    """Without a prefix, EDF's padding of dots, or a control character, which would blank an SVG image."""
    name = re.sub(r"^EEG[ .](?=[A-Za-z])", "", name.rstrip(".")) or name
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def _shortened(words: list[str], counts: Counter[str], max_letters: int) -> str:
    text = "".join(words)
    kept = list(words)
    rarest = min((counts[word] for word in words), default=0)
    for i in sorted(range(len(words)), key=lambda i: -counts[words[i]]):
        if len(text) <= max_letters or counts[words[i]] == rarest:
            break
        kept[i] = "…"
        text = re.sub(" ?…+", "…", "".join(kept))
    if len(text) > max_letters:
        half = (max_letters - 1) // 2
        return f"{text[:half]}…{text[-half:]}"
    return text
