"""TensorBoard's event files, written on the caller's thread so that a full disk is no crash."""

import contextlib
import io
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, Self

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from fedcons.report import console


class Events:
    """Without a folder it writes nothing. `after` is the step that a resumed run starts from."""

    def __init__(self, folder: Path | None, after: int = 0) -> None:
        self._file: BinaryIO | None = None
        self._flushed_at = -math.inf
        if folder is not None:
            name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                self._file = (folder / name).open("wb")
            except OSError as error:
                self._give_up(error)
        self._write(file_version="brain.Event:2")
        if after:  # TensorBoard then drops what the broken run logged past its checkpoint
            self._write(step=after + 1, session_log=SessionLog(status=SessionLog.START))

    @property
    def enabled(self) -> bool:
        return self._file is not None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None

    def _give_up(self, error: OSError) -> None:
        console.complain(f"warning: TensorBoard's log stops here: {error.strerror}", always=True)
        self.__exit__()

    def _write(self, **fields: Any) -> None:
        if self._file is None:
            return
        try:
            RecordWriter(self._file).write(
                Event(wall_time=time.time(), **fields).SerializeToString()
            )
            if "summary" in fields and time.monotonic() - self._flushed_at > 1:
                self._file.flush()
                self._flushed_at = time.monotonic()
        except OSError as error:
            self._give_up(error)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        if self.enabled:
            known = [
                Summary.Value(tag=t, simple_value=v) for t, v in values.items() if abs(v) < 1e38
            ]
            self._write(step=step, summary=Summary(value=known))

    def text(self, tag: str, text: str) -> None:
        from torch.utils.tensorboard import summary

        # Indented, so that Markdown takes it all for code and interprets none of it.
        code = "".join(f"    {console.plain(line)}\n" for line in text.splitlines())
        self._write(summary=summary.text(tag, code))

    def image(self, tag: str, png: bytes) -> None:
        from matplotlib.image import imread

        height, width, depth = imread(io.BytesIO(png)).shape
        image = Summary.Image(
            height=height, width=width, colorspace=depth, encoded_image_string=png
        )
        self._write(summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def table_row(self, settings: dict[str, Any], figures: Mapping[str, float]) -> None:
        """This run's row in the HParams table."""
        from tensorboard.plugins.hparams import summary_v2 as hparams

        tagged = {f"result/{name}": value for name, value in figures.items()}
        metrics = [hparams.Metric(tag, display_name=tag.removeprefix("result/")) for tag in tagged]
        self._write(summary=hparams.hparams_config_pb(list(map(hparams.HParam, settings)), metrics))
        self._write(summary=hparams.hparams_pb(settings, trial_id=settings["label"]))
        self.scalars(0, tagged)
