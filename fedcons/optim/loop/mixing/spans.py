"""Cutting a model into spans: runs of values of one type, which may cross from tensor to tensor."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch

from fedcons.optim.loop.codecs.base import BLOCK


@dataclass(frozen=True)
class Segment:
    """The part of one tensor that lies in a span."""

    #: The tensor's index among those that are trained.
    index: int
    in_tensor: slice
    in_span: slice


@dataclass(frozen=True)
class Span:
    """Some of the model's values, in the order of the flattened tensors."""

    dtype: torch.dtype
    #: It counts any padding, which belongs to no segment.
    length: int
    segments: list[Segment]

    @cached_property
    def has_padding(self) -> bool:
        return self.length > sum(s.in_span.stop - s.in_span.start for s in self.segments)

    def read(self, flat_tensors: Sequence[torch.Tensor], values: torch.Tensor) -> None:
        """Copy this span of the tensors into `values`, whose padding is left as it is."""
        for segment in self.segments:
            values[segment.in_span].copy_(flat_tensors[segment.index][segment.in_tensor])

    def write(self, values: torch.Tensor, flat_tensors: Sequence[torch.Tensor]) -> None:
        """Copy `values` into this span of the tensors."""
        for segment in self.segments:
            flat_tensors[segment.index][segment.in_tensor].copy_(values[segment.in_span])


def cut(
    tensors: Sequence[torch.Tensor], groups: Sequence[int], agents: int, longest: int, pads: bool
) -> Iterator[Span]:
    """Cut the tensors of each type into a multiple of N spans of nearly equal length.

    Args:
        tensors: The trained tensors.
        groups: The index of each one's parameter group.
        agents: N. There are fewer spans only if there are fewer blocks.
        longest: The most values in a span, unless that is less than a block.
        pads: Whether to make every span of whole blocks, and every block of one group. A group with
            a small lr would otherwise be rounded in the units of one with a large lr.
    """
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
        places: dict[int, range] = {}
        end, last_group = 0, None
        for index, (tensor, group) in enumerate(zip(tensors, groups, strict=True)):
            if tensor.dtype == dtype:
                start = BLOCK * math.ceil(end / BLOCK) if pads and group != last_group else end
                end, last_group = start + tensor.numel(), group
                places[index] = range(start, end)

        blocks = math.ceil(end / BLOCK)
        count = min(blocks, agents * math.ceil(end / longest / agents))
        bounds = [BLOCK * (blocks * number // count) for number in range(count + 1)]
        if not pads:
            bounds[-1] = end
        for start, stop in pairwise(bounds):
            yield Span(dtype, stop - start, list(_segments(places, start, stop)))


def by_tensor(
    spans: Iterable[Span], values: Iterable[torch.Tensor], like: Sequence[torch.Tensor]
) -> list[torch.Tensor]:
    """Regroup each span's values into new tensors, in the shapes of those that were cut."""
    tensors: dict[int, torch.Tensor] = {}
    for span, of_span in zip(spans, values, strict=False):
        for segment in span.segments:
            if segment.index not in tensors:
                tensors[segment.index] = of_span.new_empty(like[segment.index].shape)
            tensors[segment.index].view(-1)[segment.in_tensor] = of_span[segment.in_span]
    return [tensors[index] for index in sorted(tensors)]


def _segments(places: dict[int, range], start: int, stop: int) -> Iterator[Segment]:
    for index, place in places.items():
        if place.start < stop and start < place.stop:
            low, high = max(start, place.start), min(stop, place.stop)
            in_tensor = slice(low - place.start, high - place.start)
            yield Segment(index, in_tensor, slice(low - start, high - start))
