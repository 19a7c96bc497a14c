"""Tells the encoding of a text file from its first bytes."""

import codecs
import unicodedata
from collections.abc import Collection

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (  # the commonest first, since it wins a tie
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "cp437", "cp866"),
    *("mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "cp932", "gb18030", "cp949", "cp950"),
)
_SNIFFED = 400  # bytes that show UTF-16 without its mark
# For `bytes.decode`: a byte that does not belong was most likely typed on Windows.
STRAY_BYTES = "streamfuse.stray_bytes"


def _stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _stray_bytes)


def fold(name: str) -> str:
    """A name without the differences that people do not see: case, padding and composition."""
    if not name.isascii():
        name = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(name.replace("\0", "").casefold().split())


def detect_encoding(head: bytes, names: Collection[str] = ()) -> str:
    """The encoding. Nothing marks a code page, so it is the one that spells most of `names`."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:_SNIFFED:2].count(0), head[1:_SNIFFED:2].count(0)
    if abs(even - odd) > len(head[:_SNIFFED]) / 4:  # ASCII in UTF-16 leaves every other byte zero
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        valid = head.decode("utf-8", "ignore")
        beyond_ascii = len(valid) - len(valid.encode("ascii", "ignore"))
        if beyond_ascii >= len(head) - len(valid.encode()):  # UTF-8 with a few stray bytes
            return "utf-8"
        wanted = [fold(name) for name in names if not name.isascii()]

        def spelt(page: str) -> int:
            text = fold(head.decode(page, "replace")) if wanted else ""
            return sum(name in text for name in wanted)

        return max(_CODE_PAGES, key=spelt)
    return "utf-8"
