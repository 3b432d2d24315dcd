"""A file's bytes and lines, whatever its compression and encoding, within the limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from crossde.errors import InputError, some
from crossde.readers import archives, limits

HDF5_START = b"\x89HDF"
_CHUNK_BYTES = 2**20
_COMPRESSIONS: dict[str, tuple[tuple[bytes, ...], Any]] = {
    "gzip": ((b"\x1f\x8b",), gzip.open),
    "bzip2": (tuple(b"BZh%d1AY" % level for level in range(1, 10)), bz2.open),
    "xz": ((b"\xfd7zXZ\0",), lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, *archives.ERRORS)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_CODE_PAGE = "cp1252"
# Another script, or UTF-8, as it looks when it is read as Western text.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{4}|[ÃÂ][^\0-\x7f]|â€")
_OPENED: ContextVar[set[Path]] = ContextVar("opened")


@contextmanager
def recorded() -> Iterator[set[Path]]:
    """Gives the set of the files that are opened meanwhile."""
    token = _OPENED.set(set())
    try:
        yield _OPENED.get()
    finally:
        _OPENED.reset(token)


@dataclass(frozen=True)
class File:
    path: Path
    compression: str | None
    size: int  # on the disk
    member: tuple[Path, str] | None = None  # the archive that holds it, and its name there

    @classmethod
    def at(cls, path: Path) -> "File":
        try:
            member = _only_member(path)
            size = (member[0] if member else path).stat().st_size
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
        if not member and not path.is_file():
            raise InputError(f"{path} is a folder or a stream. Give the name of a file.")
        _OPENED.get(set()).add((member[0] if member else path).resolve())
        start = cls(path, None, size, member).start()
        if not start.startswith(HDF5_START):  # single cells are read in pieces, so its reader sets the limit
            limits.require_at_most(size, limits.FILE_BYTES, "bytes", path)
        compression = next((name for name, (marks, _) in _COMPRESSIONS.items() if start.startswith(marks)), None)
        return cls(path, compression, size, member)

    @property
    def packing(self) -> str:
        """The file's compression and archive, in words; "" for a file that a library can open by its path."""
        archive = self.member and ("zip" if self.member[0].suffix.lower() == ".zip" else "archive")
        return ", ".join(filter(None, [self.compression, archive]))

    @contextmanager
    def opened(self) -> Iterator[BinaryIO]:
        try:
            with (
                archives.opened(*self.member) if self.member else self.path.open("rb") as raw,
                _COMPRESSIONS[self.compression][1](raw) if self.compression else nullcontext(raw) as stream,
            ):
                yield stream
        except _DAMAGE as error:
            kind = f"a damaged {self.packing} file" if self.packing else "not readable"
            raise InputError(f"{self.path} is {kind} ({error}). Copy or download it again.") from None

    def start(self) -> bytes:
        with self.opened() as stream:
            return stream.read(4096)

    def chunks(self, limit: int) -> Iterator[bytes]:
        total = 0
        with self.opened() as stream:
            while chunk := stream.read(_CHUNK_BYTES):
                total += len(chunk)
                limits.require_unpacked_size(total, self.size, limit, self.path)
                yield chunk

    def whole(self, limit: int) -> bytes:
        for _ in self.chunks(limit):
            pass  # so that a file past the limit is refused before any of it is kept
        return b"".join(self.chunks(limit))


@dataclass(frozen=True)
class Text:
    file: File
    encoding: str
    is_assumed: bool  # no file says which code page it is in
    line_count: int

    @classmethod
    def of(cls, file: File, code_page: str | None = None) -> "Text":
        """The file as text.

        ``code_page`` counts only if the file is not Unicode, so one option serves a folder of mixed files.
        """
        marked = _marked_encoding(file.start())
        is_utf8, line_count = _scan(file)
        if marked or is_utf8:
            return cls(file, marked or "utf-8-sig", False, line_count)
        return cls(file, code_page or _WESTERN_CODE_PAGE, code_page is None, line_count)

    @property
    def path(self) -> Path:
        return self.file.path

    @property
    def description(self) -> str:
        name = self.encoding.removesuffix("-sig")
        return ", ".join(filter(None, [name.upper() if name.startswith("utf") else name, self.file.packing]))

    @property
    def notices(self) -> list[str]:
        return self.doubts("name the code page with --encoding")

    def doubts(self, fix: str) -> list[str]:
        if not self.is_assumed:
            return []
        example = next((word for line in self.lines() if not line.isascii() for word in _foreign_words(line)), "")
        return [
            f"{self.path.name} is not Unicode, and was read as Windows Western text (cp1252). "
            f"If {example!r} is spelled wrong, {fix}."
        ]

    def lines(self) -> Iterator[str]:
        with self.file.opened() as stream:
            text, number = io.TextIOWrapper(stream, self.encoding, "surrogateescape", newline=""), 0
            try:
                while line := text.readline(limits.LINE_CHARACTERS + 1):
                    number += 1
                    if len(line) > min(limits.COLUMNS, limits.LINE_CHARACTERS) or "\0" in line or not line.isascii():
                        line = self._checked(line, number)
                    yield line
            except UnicodeError:
                raise self._undecodable(number + 1) from None

    def _checked(self, line: str, number: int) -> str:
        place = f"{self.path}, line {number},"
        limits.require_at_most(len(line), limits.LINE_CHARACTERS, "characters in a line", place)
        if len(line) > limits.COLUMNS:
            cells = max(*map(line.count, ",;|\t"), len(line.split(maxsplit=limits.COLUMNS)) - 1) + 1
            limits.require_at_most(cells, limits.COLUMNS, "columns", place)
        if "\0" in line:
            raise InputError(
                f"{place} holds a zero byte, so this is no text file, nor another format that crossde reads. "
                "Save it as CSV, Excel or Parquet."
            )
        try:
            line.encode()
        except UnicodeEncodeError:
            raise self._undecodable(number) from None
        if self.is_assumed and _NOT_WESTERN.search(line):
            raise self._undecodable(number)
        return line.lstrip("\ufeff")

    def _undecodable(self, number: int) -> InputError:
        kind = "UTF-8 or Windows Western (cp1252)" if self.is_assumed else self.description
        return InputError(
            f"{self.path}, line {number}: this is not {kind} text. "
            "Name its encoding with --encoding, or save it as UTF-8."
        )


def _only_member(path: Path) -> tuple[Path, str] | None:
    if not (found := archives.enclosing(path)):
        return None
    archive, names = found
    if len(names) != 1:
        everything = archives.members(archive) or ["nothing"]
        raise InputError(f"{archive} holds {some(everything, 12)}. Name one table, as {archive / everything[0]}.")
    return archive, names[0]


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in (*_MARKS, (codecs.BOM_UTF8, "utf-8-sig")):
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 40:  # Latin letters have a zero byte each
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _scan(file: File) -> tuple[bool, int]:
    """Checks the limits without keeping anything, and gives whether the file is UTF-8, and its lines."""
    decoder, is_utf8, lines = codecs.getincrementaldecoder("utf-8")(), True, 0
    for chunk in file.chunks(limits.FILE_BYTES):
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        limits.require_at_most(lines, limits.ROWS, "rows", file.path)
        try:
            if is_utf8:
                decoder.decode(chunk)
        except UnicodeDecodeError:
            is_utf8 = False
    return is_utf8 and not decoder.getstate()[0], lines


def _foreign_words(line: str) -> list[str]:
    words = line.translate(dict.fromkeys(map(ord, ',;|"'), " ")).split()
    return [word[:40] for word in words if not word.isascii()]
