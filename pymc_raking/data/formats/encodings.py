"""The text of a statistical file, which is often not in the encoding that the file claims."""

import codecs
from contextlib import suppress

from pymc_raking.errors import DataError, warn

#: ReadStat's name for the encoding that keeps every byte, so that Python can decode them.
AS_BYTES = "ISO-8859-1"
#: Text in these is never valid UTF-8 by accident, so a file may mix the two.
_WESTERN = ("cp1252", "iso8859-1", "iso8859-15")


def python_codec(encoding: str) -> str | None:
    try:
        return codecs.lookup(encoding).name
    except LookupError:
        return None


class Decoder:
    """Decodes text that was read `AS_BYTES`. Without a codec, as UTF-8 or else Windows-1252."""

    def __init__(self, codec: str | None) -> None:
        self._codec = codec
        #: The first text that was not UTF-8, and the variable that has it.
        self.guess: tuple[str, str] | None = None

    def __call__(self, text: str, variable: str) -> str:
        if text.isascii() or max(text) > "\xff":  # Stata's long strings arrive decoded
            return text
        raw = text.encode("latin-1")
        if self._codec is None or self._codec in _WESTERN:
            with suppress(UnicodeDecodeError):
                return raw.decode("utf-8")
        if self._codec is None:
            decoded = raw.decode("cp1252", "replace")
            self.guess = self.guess or (decoded, variable)
            return decoded
        try:
            return raw.decode(self._codec)
        except UnicodeDecodeError as error:
            raise DataError(
                f"Byte {raw[error.start]:#04x} of {raw!r}, in variable {variable!r}, is not valid "
                f"{self._codec}. Name the right encoding=."
            ) from None

    def warn_of_guess(self, file_name: str) -> None:
        if self.guess:
            text, variable = self.guess
            warn(
                f"{file_name} has text that is not UTF-8, which was read as Windows-1252 (variable "
                f"{variable!r}: {text!r}). Pass encoding='cp1252' to confirm that, or name another."
            )
