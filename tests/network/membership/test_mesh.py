"""What one process makes of the frames that come on a wire."""

import json
from dataclasses import asdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons.network.membership import gossip
from fedcons.network.membership.gossip import Edge, PeerState, Silence, View
from fedcons.network.membership.linking.layout import Layout
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.terms import Terms
from tests.network.membership.world import Process, World

TERMS = Terms("ring", min_agents=2, timeout=1, settings={})
HELLO, GOSSIP = b"\x00", b"\x02"


class Wire:
    def __init__(self, peer_rank):
        self.peer_rank, self.is_open = peer_rank, True

    def send(self, frame):
        pass

    def close(self):
        self.is_open = False


def greeted(rank, peer_rank=0):
    """Returns agent 1's membership, and a wire on which another agent has said hello."""
    process, wire = Process(World(0, 3), 1), Wire(peer_rank)
    membership = Membership(process, TERMS, "own")
    wire.say = lambda frame: process.listener.received(wire, frame)
    process.listener.opened(wire)
    wire.say(HELLO + TERMS.hello("peer", rank, Layout("ring", 3)).encode())
    return membership, wire


def proposing_state():
    view = View(3, [0, 1], ["peer", "own"], [Edge(0, 1, "own.0-peer.0")])
    links = {"own.0-peer.0": "own"}
    return PeerState(
        "peer",
        0,
        "",
        1,
        links,
        silences=[Silence("own.0-peer.0", 1, 2, 3, 4)],
        stage="present",
        proposal=view,
    )


def test_a_leaders_proposal_is_entered():
    membership, wire = greeted(0)
    wire.say(GOSSIP + gossip.encode([proposing_state()]))
    assert membership.links.view == proposing_state().proposal


@pytest.mark.parametrize(("rank", "stays_open"), [(0, True), (2, False)])
def test_a_site_can_come_only_as_itself(rank, stays_open):
    assert greeted(rank, peer_rank=0)[1].is_open == stays_open
    _, wire = greeted(0, peer_rank=0)
    wire.say(GOSSIP + gossip.encode([PeerState("peer", rank, "", serial=1)]))
    assert wire.is_open == stays_open


@given(st.binary(max_size=8))
def test_noise_closes_the_wire_and_nothing_else(noise):
    membership, wire = greeted(0)
    wire.say(GOSSIP + b"{" + noise + b"]")
    assert not wire.is_open
    assert membership.failure is None


@given(st.data())
def test_a_state_of_the_wrong_form_is_read_or_closes_the_wire(data):
    fields = asdict(proposing_state())
    view = fields["proposal"]
    part = data.draw(st.sampled_from([fields, fields["silences"][0], view, view["edges"][0]]))
    wrong = st.sampled_from([None, -1, 7, 1e400, "x", [], [[]], {}, {"a": []}])
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(wrong)
    membership, wire = greeted(0)
    wire.say(GOSSIP + json.dumps([fields]).encode())
    assert membership.failure is None
    assert wire.is_open or membership.links is None
