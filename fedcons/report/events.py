"""The TensorBoard log of a run or a comparison: its curves, texts, plots and table of settings."""

import io
from collections.abc import Mapping
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from typing_extensions import Self

from fedcons.event_log import FILE_PREFIX, EventLog
from fedcons.notes import plain
from fedcons.report import console


class TensorBoardLog(EventLog):
    """A context manager that closes the file. Agents that do not write pass no folder.

    A resumed run repeats the steps after its checkpoint to the bit, so it logs none of them again.
    """

    #: The last step that the folder had before this run, or -1.
    _resumes_after = -1

    def _open(self, folder: Path) -> None:
        self._resumes_after = _last_logged_step(folder)
        super()._open(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _warn(self, message: str) -> None:
        console.complain(f"warning: {message}", always=True)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        if step > self._resumes_after:
            super().scalars(step, values)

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
    for path in filter(Path.is_file, folder.glob(f"{FILE_PREFIX}*")):
        # Only a resumed run comes here, so no other waits for this import.
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        for event in LegacyEventFileLoader(str(path)).Load():
            if event.step != 0:  # an event without a step has 0 too
                last = max(last, event.step)
    return last
