"""Bytes to text, however the file was saved."""

import codecs
import re

from covjax.core.errors import InputError

# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256"]
_SAMPLE_BYTES = 1_000_000
_WESTERN = "Windows-1252"


def decode_with_guess(raw: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text without its byte-order mark, and the name of its encoding if that had to be guessed."""
    stated = encoding or _unicode_encoding(raw)
    if stated:
        return _decode(raw, stated), None
    raw = raw.removeprefix(codecs.BOM_UTF8)
    try:
        return raw.decode(), None
    except UnicodeDecodeError as error:
        sample = raw[max(error.start - _SAMPLE_BYTES // 2, 0) :][:_SAMPLE_BYTES]
    lenient = sample.decode(errors="replace")
    broken = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", "ignore")) - broken >= 3 * broken:
        return raw.decode(errors="covjax-western"), f"UTF-8 with stray bytes of {_WESTERN}"
    code_page = _guess_code_page(sample)
    return raw.decode(code_page, errors="replace"), code_page


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _decode(raw: bytes, encoding: str) -> str:
    try:
        text = raw.decode(encoding)
        text.encode()  # A few codecs let lone surrogates through.
    except UnicodeError as error:
        byte = getattr(error, "start", 0)
        raise InputError(f"the file is not valid {encoding} at byte {byte:,}. Save it as UTF-8.") from None
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding[:40]!r}. Examples: utf-8, cp1252, gbk.") from None
    return text.removeprefix("\ufeff")


def _guess_code_page(sample: bytes) -> str:
    """Western text has its accents one or two at a time; other scripts have long runs of high bytes."""
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(len(run) for run in runs if len(run) > 2) * 2 < sum(map(len, runs)):
        return _WESTERN
    import charset_normalizer

    words = dict.fromkeys(word for word in re.split(rb'[,;\t\r\n"]', sample) if not word.isascii())
    text = b" ".join(words)
    candidates = _plausible_code_pages(text)
    best = charset_normalizer.from_bytes(text, cp_isolation=candidates).best()
    return best.encoding if best else "cp1251" if candidates == _ALPHABETS else _WESTERN


def _plausible_code_pages(text: bytes) -> list[str]:
    """A few words are too little for statistics, so rule out what no one would have written."""
    words = re.findall(r"[^\x00-\x7f]+", text.decode("cp1251", errors="replace"))
    # Two-byte characters, read as single letters, are a jumble of signs and of upper and lower case.
    if sum(w.isalpha() and (w.islower() or w.istitle()) for w in words) > 0.8 * len(words):
        return _ALPHABETS
    korean = not re.search("[\u4e00-\u9fff]", text.decode("cp949", errors="ignore"))
    return [*_ALPHABETS, "cp874", "cp932", *(["cp949"] if korean else []), "cp950", "gb18030"]


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(_WESTERN, errors="replace"), error.end


codecs.register_error("covjax-western", _read_as_western)
