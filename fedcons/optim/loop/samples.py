"""Reading a few values of each tensor, which stand for all of them at a fraction of the cost."""

from collections.abc import Sequence

import numpy as np
import torch

from fedcons.optim.numerics.parameters import float64_on_cpu

SAMPLE_SIZE = 320


def sample_places(tensors: Sequence[torch.Tensor]) -> np.ndarray:
    """Choose the flat positions at which each tensor is sampled, a row for each."""
    sizes = np.array([[tensor.numel()] for tensor in tensors])
    # A large prime scatters the places, where a stride could stay in one column.
    return np.arange(SAMPLE_SIZE) * 2_654_435_761 % sizes


def values_at(tensor: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    """Pick the values at some flat positions, as `Tensor.take` does. Apple's MPS lacks that."""
    return tensor.take(places) if tensor.is_cpu else tensor.reshape(-1)[places]


class Sample:
    """The values that each tensor has now at its row of `places`. None gives zeros.

    Every copy to the CPU waits for the device, so the values stay there until they are read.
    """

    def __init__(self, tensors: Sequence[torch.Tensor | None], places: np.ndarray) -> None:
        #: A row for each tensor. They are whole only after `read_samples`.
        self.rows = np.zeros(places.shape)
        #: For each device, the rows that have not been read yet, by their index.
        self.unread: dict[torch.device, dict[int, torch.Tensor]] = {}
        by_device: dict[torch.device, dict[int, torch.Tensor]] = {}
        for index, tensor in enumerate(tensors):
            if tensor is None:
                continue
            if tensor.is_cpu and tensor.dtype != torch.bfloat16 and tensor.is_contiguous():
                # NumPy takes the values in a fifth of torch's time.
                self.rows[index] = tensor.numpy(force=True).take(places[index])
            else:
                by_device.setdefault(tensor.device, {})[index] = tensor.detach()
        for device, by_index in by_device.items():
            wanted = torch.from_numpy(places[list(by_index)]).to(device)
            pairs = zip(by_index.items(), wanted, strict=True)
            self.unread[device] = {index: values_at(tensor, at) for (index, tensor), at in pairs}


def read_samples(*samples: Sample) -> list[np.ndarray]:
    """Return the rows of each sample, with one copy from each device for all of them."""
    for device in {device for each in samples for device in each.unread}:
        targets, taken = [], []
        for each in samples:
            for index, row in each.unread.pop(device, {}).items():
                targets.append(each.rows[index])
                taken.append(row)
        for target, values in zip(targets, float64_on_cpu(torch.stack(taken)).numpy(), strict=True):
            target[:] = values
    return [each.rows for each in samples]


def sample(tensors: Sequence[torch.Tensor | None], places: np.ndarray) -> np.ndarray:
    """Take a sample, and read it at once."""
    return read_samples(Sample(tensors, places))[0]
