"""A call's finished work on disk: a line of settings, then one for each part."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from pymc_calibrate.errors import CalibrationError, listing

MODEL = "model or data"
"""The setting that holds the fingerprint."""

_MARK = {"pymc_calibrate_checkpoint": 1}


class Checkpoint:
    """Reads what an earlier run left, and appends to it. Without a path it keeps nothing.

    It belongs to the function `owner`. Each line names its part under `key`, and `read` turns the
    rest into that part's record.
    """

    def __init__(
        self,
        path: str | PathLike[str] | None,
        owner: str,
        key: str,
        read: Callable[[dict[str, Any]], Any] = dict,
    ) -> None:
        if path is not None and not isinstance(path, str | PathLike):
            raise CalibrationError(f"checkpoint must be a path, not {path!r}.")
        self._path = None if path is None else Path(path).expanduser()
        self._owner, self._key, self._record = owner, key, read
        self.is_kept = path is not None
        self.settings: dict[str, Any] | None = None
        self.records: dict[Any, Any] = {}
        self._intact = 0
        if self._path is not None and self._path.exists():
            self._read(self._path)

    def _read(self, path: Path) -> None:
        try:
            content = path.read_bytes()
            # A run that was killed while writing leaves a last line without its newline.
            self._intact = content.rfind(b"\n") + 1
            lines = [json.loads(line) for line in content[: self._intact].splitlines()]
            mark = json.dumps(_MARK).encode()[:-1]
            if not (
                lines[0].items() >= _MARK.items()
                if lines
                else mark.startswith(content[: len(mark)])
            ):
                raise ValueError
            self.records = {line.pop(self._key): self._record(line) for line in lines[1:]}
        except (OSError, ValueError, LookupError, AttributeError, TypeError):
            raise CalibrationError(
                f"'{path}' exists but is not a checkpoint of {self._owner}, and it was left as "
                "it is. Choose another path."
            ) from None
        self.settings = lines[0] if lines else None

    def seed(self, given: Any) -> Any:
        """Return the call's own seed, or else the one that the earlier run drew."""
        if given is None and str((self.settings or {}).get("random_seed")).isdigit():
            return int((self.settings or {})["random_seed"])
        return given

    @contextmanager
    def open(
        self, settings: Mapping[str, Any], is_ours: Callable[[str], bool] = lambda _: False
    ) -> Iterator[None]:
        """Hold the file for this run alone, refuse one of other settings, and make it ready.

        `is_ours` has the last word on a file that differs only in the digest of its model.
        """
        if self._path is None:
            yield
            return
        header = json.loads(json.dumps(_MARK | dict(settings)))
        with ExitStack() as held:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                held.enter_context(FileLock(f"{self._path.resolve()}.lock", timeout=0))
                if self._path.exists():  # Another run may have added to it since it was read.
                    self._read(self._path)
                self._compare(header, is_ours)
                with self._path.open("ab") as file:
                    file.truncate(self._intact)
            except Timeout:
                raise CalibrationError(
                    f"The checkpoint '{self._path}' is in use by another run. Wait for that run "
                    "to end, or choose another path."
                ) from None
            except (OSError, NotImplementedError) as error:
                raise CalibrationError(
                    f"The checkpoint '{self._path}' cannot be written or locked ({error}). Choose "
                    "another path."
                ) from error
            if self.settings is None:
                self._write(header)
            yield

    def _compare(self, header: dict[str, Any], is_ours: Callable[[str], bool]) -> None:
        stored = header if self.settings is None else self.settings
        changed = [name for name in header | stored if stored.get(name) != header.get(name)]
        if changed and not (changed == [MODEL] and is_ours(stored[MODEL])):
            raise CalibrationError(
                f"The checkpoint '{self._path}' is from a run that differs in {listing(changed)}. "
                "Repeat that call, or choose another path."
            )

    def add(self, name: int | str, line: dict[str, Any]) -> None:
        """Keep a finished part."""
        self.records[name] = self._record(line)
        self._write({self._key: name, **line})

    def _write(self, line: Mapping[str, Any]) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="\n") as file:
                file.write(json.dumps(line) + "\n")
                file.flush()
                os.fsync(file.fileno())
