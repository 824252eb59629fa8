"""Reads TOML as editors save it: with a byte-order mark, in UTF-16, and with Windows paths typed as they are."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from pdc_filter.errors import PdcFilterError

MAX_FILE_BYTES = 4 << 20  # thousands of sources take under a tenth of this

_MARKS = (  # UTF-32's marks start with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_PATH_VALUE = re.compile(r'\b((?:state_folder|folder|config_file|ca|certificate|key)[ \t]*=[ \t]*)"([^"\n]*)"')
_DELIBERATE_ESCAPE = re.compile(r"\\\\|\\u[0-9A-Fa-f]{4}")
_NO_BREAK_SPACE_OUTSIDE_QUOTES = re.compile("(\"[^\"\\n]*\"|'[^'\\n]*')|\N{NO-BREAK SPACE}")
# tomllib's time grows with the square of the parts in a key. No setting has over three.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d]", "replace the curly quotes with straight ones"),
    (r'"[^"]*\\', "put text with backslashes in 'single quotes'"),
    (r"^\s*\[(source|output)\]", "start each with double brackets, as in [[source]]"),
    (r"^\s*(;|//)", "start a comment with #"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\b", "write true or false"),
    (r"=\s*\d+,\d", "write a decimal point, not a comma"),
    (r"=\s*0\d", 'put the value in "quotes", or drop its leading zero'),
    (r"=\s*[^\s\"'\[{]", 'put text in "quotes", and write numbers without units'),
    (r"^\s*\w+\s*:", "write key = value"),
)


def read_toml(path: Path) -> dict[str, Any]:
    """Raises OSError, or PdcFilterError naming the line at fault."""
    with path.open("rb") as file:
        content = file.read(MAX_FILE_BYTES + 1)
    if len(content) > MAX_FILE_BYTES:
        raise PdcFilterError(f"{path} is over {MAX_FILE_BYTES >> 20} MB, so it is no settings file; give the TOML file")
    text = _PATH_VALUE.sub(_with_plain_backslashes, _decode(content))
    if "\0" in text:
        raise PdcFilterError(f"{path} is not a text file; give the TOML settings file")
    if _DEEP_KEY.search(text):
        raise PdcFilterError(f"{path} is nested too deeply; simplify it")
    try:
        document = tomllib.loads(text)
        is_undecoded = _UNDECODED in repr(document)
    except tomllib.TOMLDecodeError as error:
        raise PdcFilterError(f"{path} is not valid TOML: {_explain(str(error), text)}") from None
    except (RecursionError, ValueError):
        raise PdcFilterError(f"{path} is nested too deeply or has too long a number; simplify it") from None
    if is_undecoded:  # in a comment, an unknown code page does no harm
        raise PdcFilterError(f"{path} has a value in an unknown code page; save the file as UTF-8")
    return document


def _decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:4].count(0) == 2:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, "replace").replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a\0")
    return _NO_BREAK_SPACE_OUTSIDE_QUOTES.sub(lambda match: match[1] or " ", re.sub("\r+\n?", "\n", text))


def _with_plain_backslashes(match: re.Match[str]) -> str:
    r"""In "C:\new\table", TOML would find a line feed and a tab."""
    if "\\" not in _DELIBERATE_ESCAPE.sub("", match[2]):
        return match[0]
    return match[1] + '"' + match[2].replace("\\", "\\\\") + '"'


def _explain(message: str, text: str) -> str:
    lines, number = text.rstrip().split("\n"), re.search(r"at line (\d+)", message)
    line = lines[min(int(number[1]), len(lines)) - 1] if number else lines[-1]
    if "Cannot overwrite" in message or "twice" in message:
        fallback = "give each key once, and start each source or output with [[double brackets]]"
    else:
        fallback = "mend that line"
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), fallback)
    return f"{message} in `{line.strip()[:80]}`; {fallback if 'overwrite' in message else hint}"
