"""Letting another thread work on an accelerator in the order of the loop's own work."""

from collections.abc import Iterable
from typing import Any

import torch


class LoopStreams:
    """The streams that the loop last used, on the devices that hold its tensors.

    Each thread has a current device and streams of its own, and work in two streams is not ordered.
    """

    def __init__(self, tensors: Iterable[torch.Tensor]) -> None:
        modules = {d: getattr(torch, d.type, None) for d in {tensor.device for tensor in tensors}}
        #: torch's module for each device that has streams, such as `torch.cuda`.
        self._modules: dict[torch.device, Any] = {
            device: module for device, module in modules.items() if hasattr(module, "set_stream")
        }
        self.note()

    def note(self) -> None:
        """Call it on the loop's thread."""
        devices = sorted(self._modules, key=self._is_current)
        self._streams = {device: self._modules[device].current_stream(device) for device in devices}

    def _is_current(self, device: torch.device) -> bool:
        return bool(device.index == self._modules[device].current_device())

    def follow(self) -> None:
        """Make those the calling thread's streams, and the loop's current device its own.

        A device that holds none of the tensors is never chosen, since that would take its memory.
        """
        for device, stream in self._streams.items():
            self._modules[device].set_device(device)
            self._modules[device].set_stream(stream)
