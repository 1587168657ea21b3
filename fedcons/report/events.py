"""TensorBoard's event files, written on the caller's thread so that a full disk is no crash."""

import contextlib
import io
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from typing_extensions import Self

from fedcons.notes import plain
from fedcons.report import console

_FILE_PREFIX = "events.out.tfevents."
_SECONDS_BETWEEN_FLUSHES = 1
#: TensorBoard keeps a scalar as float32, which overflows a little above this.
_LARGEST_SCALAR = 1e38


class TensorBoardLog:
    """A run's TensorBoard log, as a context manager that closes the file.

    Every agent makes one, and those that do not write pass no folder, which makes each method do
    nothing. If a write fails, the log warns once and stops, and the run goes on.

    A resumed run repeats the steps after its checkpoint to the bit, so it logs none of them again.
    """

    def __init__(self, folder: Path | None) -> None:
        self._file: BinaryIO | None = None
        self._flushed_at = -math.inf
        #: The last step that the folder had before this run, or -1.
        self._resumes_after = -1
        if folder is not None:
            self._open(folder)
        self._write(file_version="brain.Event:2")

    def _open(self, folder: Path) -> None:
        name = f"{_FILE_PREFIX}{time.time():.6f}.{os.getpid()}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._resumes_after = _last_logged_step(folder)
            self._file = (folder / name).open("wb")
        except OSError as error:
            self._give_up(error)

    @property
    def enabled(self) -> bool:
        """Whether anything is being written, and so whether it is worth preparing."""
        return self._file is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._close()

    def _close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None

    def _give_up(self, error: OSError) -> None:
        console.complain(f"warning: TensorBoard's log stops here: {error.strerror}", always=True)
        self._close()

    def _write(self, **fields: object) -> None:
        """Append one `Event` with these fields."""
        if self._file is None:
            return
        try:
            event = Event(wall_time=time.time(), **fields)
            RecordWriter(self._file).write(event.SerializeToString())
            is_flush_due = time.monotonic() - self._flushed_at > _SECONDS_BETWEEN_FLUSHES
            if "summary" in fields and is_flush_due:
                self._file.flush()
                self._flushed_at = time.monotonic()
        except OSError as error:
            self._give_up(error)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Log numbers by their tags, leaving out any that is NaN or too large."""
        if not self.enabled or step <= self._resumes_after:
            return
        entries = [
            Summary.Value(tag=tag, simple_value=value)
            for tag, value in values.items()
            if abs(value) < _LARGEST_SCALAR
        ]
        self._write(step=step, summary=Summary(value=entries))

    def text(self, tag: str, text: str) -> None:
        from torch.utils.tensorboard import summary

        # Indented, so that Markdown takes it all for code and interprets none of it.
        code = "".join(f"    {plain(line)}\n" for line in text.splitlines())
        self._write(summary=summary.text(tag, code))

    def image(self, tag: str, png: bytes) -> None:
        from matplotlib.image import imread

        height, width, channels = imread(io.BytesIO(png)).shape
        image = Summary.Image(
            height=height, width=width, colorspace=channels, encoded_image_string=png
        )
        self._write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def table_row(self, settings: dict[str, object], figures: Mapping[str, float]) -> None:
        """Log this run's row of the HParams table. `settings` must include the run's `label`."""
        from tensorboard.plugins.hparams import summary_v2 as hparams

        setting_columns = [hparams.HParam(name) for name in settings]
        figure_columns = [hparams.Metric(f"result/{name}", display_name=name) for name in figures]
        self._write(summary=hparams.hparams_config_pb(setting_columns, figure_columns))
        self._write(summary=hparams.hparams_pb(settings, trial_id=settings["label"]))
        self.scalars(0, {f"result/{name}": value for name, value in figures.items()})


def _last_logged_step(folder: Path) -> int:
    """Return the highest step in the folder's event files, or -1 if none is past step 0."""
    last = -1
    for path in filter(Path.is_file, folder.glob(f"{_FILE_PREFIX}*")):
        # Only a resumed run comes here, so no other waits for this import.
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for event in LegacyEventFileLoader(str(path)).Load():
            if event.step != 0:  # an event without a step has 0 too
                last = max(last, event.step)
    return last
