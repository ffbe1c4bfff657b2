"""Guesses the code page of text that is not Unicode.

A file of numbers may hold only a few words, too few for charset-normalizer's statistics. So each
script is first asked whether the words would be ordinary ones in it.
"""

import re
from collections.abc import Callable

_WESTERN = "cp1252"
_WESTERN_SIGNS = set("€£¥°§\xa0–—’“”")
_OTHERS = [_WESTERN, "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030"]
_COMMON_HANGUL = set(
    "가간감강개거건격경계고과관구국금기김나날내네년다단대도동두드라래량레로료루류르리마만매명모목문"
    "물미바배버번보부비빵사산삼상서선성세소수스시식신아액야어업에오외요용우원월유은음이인일입자장재"
    "저전점정제조종주증지짜차초출치카커코크키타태터트티파판포품프피하한합행현호화회"
)


def guess_code_page(raw: bytes) -> str:
    """The name of the likeliest code page."""
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in raw[: 2**22].split(b"\n") if not line.isascii())
    sample = b"\n".join(list(lines)[:2000])
    for name, is_ordinary in _SCRIPTS:
        try:
            text = sample.decode(name)
        except UnicodeDecodeError:
            continue
        if is_ordinary(text):
            return name
    best = from_bytes(sample or raw, cp_isolation=_OTHERS).best()
    return best.encoding if best else "latin-1"


def _western(text: str) -> bool:
    foreign = "".join(" " if char.isascii() or char in _WESTERN_SIGNS else char for char in text)
    return all(len(run) <= 2 and run.isalpha() and min(run) >= "À" for run in foreign.split())


def _cyrillic(text: str) -> bool:
    """Words in the usual letter cases, with the usual share of vowels."""
    words = re.findall(r"[A-Za-z]*[^\x00-\x7f\xa0№«»–—][^\x00-@\[-`{-\x7f\xa0№«»–—]*", text)
    usual = [re.fullmatch("[А-ЯЁІЇЄ]?[а-яёіїє]+|[А-ЯЁІЇЄ]+", word) for word in words]
    letters = "".join(words).lower()
    vowels = sum(letter in "аеёиоуыэюяіїє" for letter in letters)
    return sum(map(bool, usual)) > 0.9 * len(words) and 0.25 < vowels / len(letters) < 0.65


def _korean(text: str) -> bool:
    """Any Korean text is valid Chinese too, so its syllables must be many or common."""
    foreign = {char for char in text if not char.isascii()}
    is_hangul = _common_in("euc_kr", b"\xb0", b"\xc9", 0.97)(text)
    spaced = re.search("[가-힣] [가-힣]", text)  # as Chinese seldom is
    return is_hangul and (
        bool(spaced) or len(foreign) >= 10 or len(foreign & _COMMON_HANGUL) >= 0.4 * len(foreign)
    )


def _common_in(
    encoding: str, first: bytes, last: bytes, share: float = 0.8
) -> Callable[[str], bool]:
    """A test that most characters lie where an East Asian standard keeps its common ones."""

    def is_ordinary(text: str) -> bool:
        codes = [char.encode(encoding, "replace") for char in text if not char.isascii()]
        common = sum(len(code) == 2 and first <= code < last for code in codes)
        within_latin_words = len(re.findall(r"[a-z][^\x00-\x7f]|[^\x00-\x7f][a-z]", text))
        return common - within_latin_words >= share * len(codes)

    return is_ordinary


_SCRIPTS: list[tuple[str, Callable[[str], bool]]] = [
    (_WESTERN, _western),
    ("cp1251", _cyrillic),
    ("koi8_r", _cyrillic),
    ("cp866", _cyrillic),
    ("cp949", _korean),
    ("gb18030", _common_in("gb2312", b"\xb0", b"\xd8")),
    ("cp932", _common_in("cp932", b"\x81", b"\x99")),
    ("cp950", _common_in("cp950", b"\xa4", b"\xc7")),
]
