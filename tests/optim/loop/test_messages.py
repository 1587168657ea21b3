"""Every message of a loop in a study is masked, or docs/privacy.md lists it."""

import ast
import copy
import re
import traceback
from pathlib import Path

import pytest
import torch
from torch import nn

from fedcons.network.exchange import Network
from fedcons.network.masking.masks import Masks
from fedcons.optim import PPCM
from tests.commands import ROOT
from tests.optim.loop.sites import both_engines, in_study

#: Each function that sends something unmasked, with its row in the page's table.
LISTED = {
    "Replica.agree": ["Settings", "Starting values"],
    "Replica.require_cover_for_mean": ["Blinded checksums"],
    "WholeModel.share": ["Settings", "Refusal", "Starting values"],
    "FixedGroup._resume": ["Steps"],
    "_take_from_agent_0": ["Starting values"],
    "align_state": ["Optimizer state"],
    "_pool_own_states": ["Blinded checksums"],
    "buffers_to_average": ["Settings"],
    "in_common": ["Settings"],
    "ViewNetwork.__init__": ["Members"],
    "ViewNetwork._agree_on_masks": ["Members"],
    "open_view": ["Members"],
    "KeptInStep.compare": ["Members"],
    "_shown_version": ["Members"],
    "make_round": ["Members", "Missed totals"],
    "hand_over": ["Handover", "Receipts"],
    "Call.carry": ["Handover", "Receipts"],
    "Call.receipt": ["Receipts"],
    "Exchanges._pass_on_kept": ["Kept objects", "Receipts"],
}
#: These pass on another function's message, or send unmasked only where there are no masks.
NOT_SENDERS = {"broadcast", "_broadcast", "ViewNetwork.relay", "ViewNetwork._pass_on"}
WITHOUT_MASKS = {"Replica._compare", "checksums_differ", "_mean", "_are_alike", "Messages.post"}
WITHOUT_MASKS |= {"follow", "Followers.take_leaders"}
#: The only methods of a `Network` that send, and whose messages masks cover.
MASKED_METHODS = {"sum", "rough_sum", "mean", "any", "who", "barrier"}
LOCAL_METHODS = {"unmask", "unmetered", "abandon"}
SOURCES = [
    *(ROOT / "fedcons/optim/loop").rglob("*.py"),
    *(ROOT / "fedcons/optim/replica").rglob("*.py"),
    *(ROOT / "fedcons/optim" / name for name in ("base.py", "steppers.py", "wrapping.py")),
    ROOT / "fedcons/network/membership/view_network.py",
    *(ROOT / "fedcons/network/pooling").glob("*.py"),
]


def purposes_on_page():
    """Map each row of the table to its purpose."""
    page = (ROOT / "docs/privacy.md").read_text()
    table = page.partition("#### What a loop sends unmasked")[2].partition("\n#")[0]
    return dict(re.findall(r"^\| ([A-Z][a-z ]+) \| `([a-z ]+)` \|", table, re.M))


def functions_in(path):
    """Yield each function and method, with its name."""
    for node in ast.parse(path.read_text()).body:
        owner = f"{node.name}." if isinstance(node, ast.ClassDef) else ""
        for function in node.body if owner else [node]:
            if isinstance(function, ast.FunctionDef):
                yield owner + function.name, function


def can_send_unmasked(name, function):
    methods = {n for n, member in vars(Network).items() if callable(member) and n[:2] != "__"}
    methods = (methods | {"relay", "_pass_on"}) - MASKED_METHODS - LOCAL_METHODS - {"_take_place"}
    networks = ("network", "self") if name.startswith("ViewNetwork.") else ("network",)
    for node in ast.walk(function):
        called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if called.endswith(("broadcast", "first_with_same")):
            return True
        is_method = isinstance(node, ast.Attribute) and node.attr in methods
        if is_method and ast.unparse(node.value).endswith(networks):
            return True
    return False


def test_the_page_has_a_row_for_all_that_the_code_can_send_unmasked():
    found = {n for path in SOURCES for n, f in functions_in(path) if can_send_unmasked(n, f)}
    assert found == LISTED.keys() | NOT_SENDERS | WITHOUT_MASKS
    assert {row for rows in LISTED.values() for row in rows} == purposes_on_page().keys()


def overhear():
    """Return a list that gets the sender, purpose and bytes of each unmasked message."""
    names = {
        (str(path), line): name
        for path in SOURCES
        for name, function in functions_in(path)
        for line in range(function.lineno, function.end_lineno + 1)
        if name not in NOT_SENDERS
    }
    sent, dispatch, total = [], Network.dispatch, Masks.total

    def sender():
        stack = [(str(Path(f.filename).resolve()), f.lineno) for f in traceback.extract_stack()]
        return next(names[place] for place in reversed(stack) if place in names)

    def watched(network, why, what, values, targets, sources, masked=False):
        if targets and not masked:
            sent.append((sender(), why.label, values.tobytes()))
        return dispatch(network, why, what, values, targets, sources, masked)

    def watched_total(masks, values, shown, tree_sum):
        if len(shown):
            sent.append((sender(), "beside a masked sum", shown.tobytes()))
        return total(masks, values, shown, tree_sum)

    Network.dispatch, Masks.total = watched, watched_total
    return sent


def do_all_that_a_loop_can(site, options, rows_seed):
    torch.manual_seed(site.rank)
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Linear(4, 4), nn.Linear(4, 1))
    model[0].requires_grad_(False)
    adam, own = torch.optim.Adam(model[1:3].parameters()), torch.optim.Adam(model[3].parameters())
    optimizer = PPCM(adam, model=model, personal=["3"], **options)
    optimizer.keep_in_step(torch.optim.lr_scheduler.StepLR(optimizer, 3))
    rows = torch.randn(8, 3, generator=torch.manual_seed(rows_seed + site.rank))

    def take_steps(count):
        for _ in range(count):
            model.zero_grad()
            model(rows).square().mean().backward()
            own.step()
            optimizer.step()

    take_steps(3)
    weights, state = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    model[2].weight.data.clamp_(-0.01, 0.01)
    take_steps(2)
    optimizer.average()
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    take_steps(3 + 4 * (site.rank == 0))
    optimizer.finish()
    if "min_agents" not in options:
        model[0].requires_grad_(True)
        optimizer.add_param_group({"params": model[0].parameters()})
        take_steps(2)
        model.register_buffer("cases", (rows > 0).sum())
        model.register_buffer("running_mean", torch.zeros(1 + site.rank))
        PPCM(torch.optim.SGD(model[2].parameters(), lr=0.1)).average(model[:2])
        optimizer.average()
    return optimizer.masked


@pytest.mark.slow_after_first
@both_engines
@pytest.mark.parametrize(
    "form",
    [{"compress": "lowrank", "rank": 1}, {"local_steps": 2, "compress": "int8"}],
    ids=["gradients", "all"],
)
def test_a_loop_sends_nothing_unmasked_but_what_the_page_lists(command, engine, form):
    def work(site):
        sent, runs = overhear(), []
        for rows_seed in (10, 20):
            assert do_all_that_a_loop_can(site, form | engine, rows_seed)
            runs.append(sent.copy())
            sent.clear()
        return runs

    on_page, rows_seen = purposes_on_page(), set()
    for first, second in in_study(work):
        for sender, purpose, _ in first + second:
            rows = [row for row in LISTED.get(sender, []) if on_page[row] == purpose]
            assert rows, f"{sender} sent an unmasked message of {purpose}"
            rows_seen.update(rows)
        if not engine:  # whose messages hold random names and keys
            assert first == second, "an unmasked message depends on the site's rows"
    wanted = {"Members", "Handover", "Kept objects"} if engine else {"Settings", "Steps"}
    assert rows_seen >= wanted
