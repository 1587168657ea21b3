"""TensorBoard's event files, written on the caller's thread so that a full disk is no crash."""

import contextlib
import logging
import os
import time
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

FILE_PREFIX = "events.out.tfevents."
#: TensorBoard keeps a scalar as float32, which overflows a little above this.
_LARGEST_SCALAR = 1e38


class EventLog:
    """A new event file, which has each event as soon as that is logged.

    Without a folder, each method does nothing. If a write fails, the log warns once and stops, and
    the run goes on.
    """

    def __init__(self, folder: Path | None) -> None:
        self._file: BinaryIO | None = None
        if folder is not None:
            try:
                self._open(folder)
            except OSError as error:
                self._give_up(error)
        self._write(file_version="brain.Event:2")

    def _open(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = (folder / f"{FILE_PREFIX}{time.time():.6f}.{os.getpid()}").open("wb", 0)
        weakref.finalize(self, self._file.close)

    @property
    def enabled(self) -> bool:
        """Whether anything is being written, and so whether it is worth preparing."""
        return self._file is not None

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None

    def _give_up(self, error: OSError) -> None:
        self._warn(f"TensorBoard's log stops here: {error.strerror}")
        self.close()

    def _warn(self, message: str) -> None:
        logging.getLogger("fedcons").warning("%s", message)

    def _write(self, **fields: object) -> None:
        """Append one `Event` with these fields."""
        if self._file is None:
            return
        try:
            event = Event(wall_time=time.time(), **fields)
            RecordWriter(self._file).write(event.SerializeToString())
        except OSError as error:
            self._give_up(error)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Log numbers by their tags, leaving out any that is NaN or too large."""
        if self.enabled:
            entries = [
                Summary.Value(tag=tag, simple_value=value)
                for tag, value in values.items()
                if abs(value) < _LARGEST_SCALAR
            ]
            self._write(step=step, summary=Summary(value=entries))
