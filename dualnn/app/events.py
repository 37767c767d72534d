"""A TensorBoard event file, of which each record is written at once."""

import io
import math
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.summary.writer.record_writer import RecordWriter

from dualnn.io.files import cannot_write

Hyperparameters = Mapping[str, bool | int | float | str]


class Events:
    """The curves, pictures and hyperparameters of one run in `folder`.

    They are not worth a solve, so the first failure to write them is only noted in `failures`.
    """

    def __init__(self, folder: Path) -> None:
        # TensorBoard reads a folder's files in the order of their names.
        self.path = folder / f"events.out.tfevents.{time.time():.6f}.{uuid4().hex[:8]}"
        self.failures: list[str] = []
        self._append(Event(file_version="brain.Event:2"))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        finite = {tag: value for tag, value in values.items() if math.isfinite(value)}
        self._summary(step, [Summary.Value(tag=k, simple_value=v) for k, v in finite.items()])

    def picture(self, step: int, tag: str, png: bytes) -> None:
        width, height = Image.open(io.BytesIO(png)).size
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        self._summary(step, [Summary.Value(tag=tag, image=image)])

    def hyperparameters(self, values: Hyperparameters) -> None:
        """Only this run's values are written.

        Given a list of columns, TensorBoard would keep one run's list for all. Without any, it
        takes the columns of every run.
        """
        start = plugin_data_pb2.SessionStartInfo(start_time_secs=time.time())
        for name, value in values.items():
            if isinstance(value, bool):
                start.hparams[name].bool_value = value
            elif isinstance(value, str):
                start.hparams[name].string_value = value
            else:
                start.hparams[name].number_value = value
        end = plugin_data_pb2.SessionEndInfo(status=api_pb2.STATUS_SUCCESS)
        for tag, data in (
            (metadata.SESSION_START_INFO_TAG, {"session_start_info": start}),
            (metadata.SESSION_END_INFO_TAG, {"session_end_info": end}),
        ):
            content = metadata.create_summary_metadata(plugin_data_pb2.HParamsPluginData(**data))
            entry = Summary.Value(tag=tag)
            entry.metadata.MergeFromString(content.SerializeToString())
            self._summary(0, [entry])

    def _summary(self, step: int, values: list[Summary.Value]) -> None:
        self._append(Event(step=step, summary=Summary(value=values)))

    def _append(self, event: Event) -> None:
        event.wall_time = time.time()
        size = None
        try:
            with self.path.open("ab") as file:
                size = file.tell()
                RecordWriter(file).write(event.SerializeToString())
        except OSError as cause:
            if size is not None:
                with suppress(OSError):  # half a record would spoil the file
                    os.truncate(self.path, size)
            self.failures = self.failures or [cannot_write(self.path, cause)]
