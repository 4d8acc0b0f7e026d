"""The one place where a text file's bytes become text."""

import codecs
import re
import warnings
from pathlib import Path

from krism.errors import InputError, KrismWarning
from krism.files.source import MAX_TEXT_BYTES, PathLike, reading, size_text

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_OTHER_SCRIPTS = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp866"]


def read_text(path: PathLike, *, encoding: str | None = None, warn: bool = True) -> str:
    """A file's text, with no byte-order mark or NUL, and each line ending in a line feed.

    Unicode is recognised with or without a mark. No file names its legacy code page, so that is
    inferred, with a warning unless `warn` is false. ASCII reads the same in all of them.
    """
    path = Path(path)
    with reading(path):
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
        if len(data) > MAX_TEXT_BYTES:
            raise InputError(
                f"over the limit of {size_text(MAX_TEXT_BYTES)} for a text file; is it the "
                "right file?"
            )
        text = _decode(data, encoding or _unicode_encoding(data))
    if text is None:
        code_page, text = _decode_legacy(data)
        if warn:
            message = f"{path} is not Unicode and was read as {code_page}; save it as UTF-8"
            warnings.warn(message, KrismWarning, stacklevel=2)
    # Old Windows tools end a file with Ctrl-Z; joined files have marks in the middle.
    text = text.replace("\0", "").replace("\ufeff", "")
    if "\r\r" in text:
        text = re.sub("(?<!\r)\r++\n", "\n", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode(data: bytes, encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(f"{encoding!r} is no encoding; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"byte {error.start} is not valid {encoding}; save the file again as UTF-8"
        ) from None


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, mostly-ASCII text shows its width by where the zero bytes fall.
    lanes = [data[start::4] for start in range(4)]
    zeros = tuple(lane.count(0) > 0.5 * len(lane) for lane in lanes)
    wide = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }.get(zeros)  # type: ignore[arg-type]
    if wide:
        return wide
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _decode_legacy(data: bytes) -> tuple[str, str]:
    # An older editor may have put a byte or two of its own into UTF-8.
    text = data.decode("utf-8", errors="surrogateescape")
    strays = {ord(letter) for letter in re.findall("[\udc80-\udcff]", text)}
    if len(set(re.findall("[^\0-\x7f\udc80-\udcff]", text))) > 2 * len(strays):
        mended = {code: bytes([code - 0xDC00]).decode("cp1252", "replace") for code in strays}
        return "UTF-8 with stray cp1252", text.translate(mended)
    code_page = _code_page(data)
    return code_page, data.decode(code_page, errors="replace")


def _code_page(data: bytes) -> str:
    # Western text has an accent here and there. Other scripts have whole words above ASCII.
    if not re.search(rb"[\x80-\xff]{4}|(?:[\x80-\xff].){3}[\x80-\xff]{2}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(line for line in data.splitlines() if not line.isascii())
    best = from_bytes(foreign[:65536], cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
