"""Looking for a ring: a closed path along the graph's edges that visits every agent once."""

from collections.abc import Iterator, Sequence

#: No quick method always finds a ring, so the search gives up after so many tries. Every agent
#: makes the same ones, and so gets the same answer.
_MOST_TRIES = 50_000


def find_ring(neighbours: Sequence[Sequence[int]]) -> list[int] | None:
    """Return the agents in the order of a ring, or None. Two linked agents count as one."""
    size = len(neighbours)
    if all((agent + 1) % size in neighbours[agent] for agent in range(size)):
        return list(range(size))
    if min(map(len, neighbours)) < 2:
        return None

    start = min(range(size), key=lambda agent: len(neighbours[agent]))
    path, visited = [start], {start}

    def exits(agent: int) -> int:
        """Count the links by which the rest of the ring could still reach or leave an agent."""
        return sum(near == start or near not in visited for near in neighbours[agent])

    def next_agents() -> Iterator[int]:
        """Go first where there are the fewest ways on. An agent with only one must come next."""
        free = sorted((near for near in neighbours[path[-1]] if near not in visited), key=exits)
        forced = [agent for agent in free if exits(agent) < 2]
        if len(forced) > 1:
            return iter([])
        return iter(forced or free)

    choices = [next_agents()]
    for _ in range(_MOST_TRIES):
        agent = next(choices[-1], None)
        if agent is None:
            choices.pop()
            visited.remove(path.pop())
            if not path:
                return None
            continue
        path.append(agent)
        visited.add(agent)
        can_close = any(near not in visited for near in neighbours[start])
        if len(path) == size and start in neighbours[agent]:
            return path
        choices.append(next_agents() if can_close else iter([]))
    return None
