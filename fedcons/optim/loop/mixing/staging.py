"""Bringing tensors to the CPU for an exchange, and taking them back."""

from collections.abc import Iterator, Sequence

import torch

#: One copy carries about so many values. The device needs that much spare memory.
_VALUES_IN_A_COPY = 2**24
#: Copies from these are so quick that mapping new pages for each would take most of the time.
_DEVICES_THAT_REUSE = ("cuda", "xpu")


class Staging:
    """Stands CPU tensors in for a list of tensors, of which some may be on other devices.

    Those travel in a few large copies. A tensor that is on the CPU already stands for itself.

    No memory is pinned, since torch rounds each pinned block up to a power of two and never gives
    it back. A device's driver passes the copies through a small pinned buffer of its own.
    """

    def __init__(self) -> None:
        #: The memory for each copy, by its number.
        self._memory: dict[int, torch.Tensor] = {}

    def download(self, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Return the stand-ins, which hold until the next call."""
        stand_ins = [tensor.detach() for tensor in tensors]
        for number, indices in enumerate(_batches(tensors)):
            batch = [stand_ins[index] for index in indices]
            memory = self._copy_to_cpu(number, torch.cat([tensor.reshape(-1) for tensor in batch]))
            for index, view in zip(indices, _split_like(memory, batch), strict=True):
                stand_ins[index] = view
        return stand_ins

    def upload(self, tensors: Sequence[torch.Tensor]) -> None:
        """Give the tensors of the last `download` their stand-ins' present values."""
        for number, indices in enumerate(_batches(tensors)):
            batch = [tensors[index] for index in indices]
            length = sum(tensor.numel() for tensor in batch)
            flat = self._memory[number][:length].to(batch[0].device)
            for tensor, values in zip(batch, _split_like(flat, batch), strict=True):
                tensor.detach().copy_(values)

    def _copy_to_cpu(self, number: int, flat: torch.Tensor) -> torch.Tensor:
        if flat.device.type not in _DEVICES_THAT_REUSE:
            self._memory[number] = flat.cpu()
            return self._memory[number]
        memory = self._memory.get(number)
        if memory is None or len(memory) < len(flat) or memory.dtype != flat.dtype:
            memory = self._memory[number] = torch.empty_like(flat, device="cpu")
        return memory[: len(flat)].copy_(flat)


def download_into(memory: torch.Tensor, source: torch.Tensor) -> torch.Tensor:
    """Copy a device's tensor into given CPU memory, by way of new memory if the device needs it."""
    return memory.copy_(source if source.device.type in _DEVICES_THAT_REUSE else source.cpu())


def _batches(tensors: Sequence[torch.Tensor]) -> Iterator[list[int]]:
    """Group the indices of the tensors that are not on the CPU into lists that share a copy."""
    by_kind: dict[tuple[torch.device, torch.dtype], list[int]] = {}
    for index, tensor in enumerate(tensors):
        if not tensor.is_cpu:
            by_kind.setdefault((tensor.device, tensor.dtype), []).append(index)
    for indices in by_kind.values():
        batch, values = [], 0
        for index in indices:
            batch.append(index)
            values += tensors[index].numel()
            if values >= _VALUES_IN_A_COPY or index == indices[-1]:
                yield batch
                batch, values = [], 0


def _split_like(flat: torch.Tensor, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
