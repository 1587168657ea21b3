"""What earlier releases stored must open. tests/stored/ is never regenerated."""

import copy
import io
import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import fedcons
from fedcons.optim.loop.methods import LoopPPCM
from tests.commands import ROOT, distance, pooled_scores, prepared
from tests.saved.optimizer_forms import (
    FORMS,
    LOOPS,
    PICKLED,
    advance,
    advance_low_rank,
    loop,
    loss_of,
    low_rank,
    quadratic,
    wrapped,
)

pytestmark = [
    pytest.mark.usefixtures("shared_agents"),
    pytest.mark.filterwarnings("ignore:.*filled in"),
]

STORED = ROOT / "tests/stored"
every_release = pytest.mark.parametrize(
    "version", sorted(path.name for path in STORED.glob("optimizers-v*"))
)


@pytest.mark.parametrize(
    "run",
    sorted(filter(Path.is_dir, STORED.glob("v*/*"))),
    ids=lambda run: f"{run.parent.name}-{run.name}",
)
def test_a_stored_run_predicts_and_resumes(command, run):
    shutil.copytree(run.parent, "copy")
    folder, frame = Path("copy", run.name), pd.read_csv("copy/rows.csv")
    scores = fedcons.load(folder).decision_function(frame)
    np.testing.assert_allclose(scores, pd.read_csv("copy/scores.csv")[run.name], rtol=1e-12)

    assert "from step 3" in command("train", folder, "resume=true", "stop.max_steps=2000").out
    y = frame.pop("y")
    wanted = pooled_scores("logistic", prepared(frame), y)
    assert distance(fedcons.load(folder).decision_function(frame), wanted) < 1e-5


def test_a_resumed_run_keeps_what_auto_chose(command):
    """As if an earlier release's `auto` had chosen DPMM, where today's would choose Newton."""
    shutil.copytree(STORED / "v1", "copy")
    for path in Path("copy/dpmm/checkpoints").glob("*/*"):
        if path.suffix == ".json":
            path.write_text(path.read_text().replace('.name": "dpmm"', '.name": "auto"'))
        else:
            stored = torch.load(path)
            stored["problem"]["optimizer.name"] = "auto"
            torch.save(stored, path)
    words = "copy/dpmm", "optimizer=auto", "resume=true", "stop.max_steps=999"
    printed = command("train", *words).out
    assert "from step 3" in printed
    assert "converged: dpmm" in printed


def test_a_stored_model_reads_files_as_it_did(command):
    """Its durations were counts, its months and codes numbers, and its index a column."""
    folder = STORED / "readings-v1"
    printed = command("predict", folder / "typed.json", folder / "typed.parquet").out
    pd.testing.assert_frame_equal(
        *map(pd.read_csv, (io.StringIO(printed), folder / "typed.csv")), rtol=1e-12
    )


@pytest.mark.slow_if(lambda version: version == "models-v3")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", ["readings-v2", "models-v3"])
def test_labels_decimals_and_error_cells_are_read_as_they_were(version):
    """The second version merged labels, widened floats and took #NULL! for a level."""
    folder = STORED / version
    rows, scores = folder / "rows.dta", pd.read_csv(folder / "scores.csv")
    stored = pickle.loads((folder / "pickles.pkl").read_bytes())
    cox = fedcons.load(folder / "cox")
    frame = pd.read_stata(rows, convert_categoricals=False)
    x = frame[["stage"]].assign(level=pd.Categorical(frame.hba1c))
    np.testing.assert_allclose(
        fedcons.load(folder / "labels").decision_function(rows), scores.labels
    )
    np.testing.assert_allclose(stored["model"].decision_function(rows), scores.labels)
    np.testing.assert_allclose(stored["estimator"].predict(x), scores.estimator)
    np.testing.assert_allclose(cox.decision_function(rows), scores.cox)
    if "relative_hazard" in scores:
        np.testing.assert_allclose(cox.relative_hazard(rows), scores.relative_hazard)


@pytest.mark.parametrize("name", ["cox", "plain_cox"])
def test_an_earlier_cox_models_hazard_is_relative_to_means_and_first_levels(name):
    model = fedcons.load(STORED / "readings-v2" / name)
    frame = pd.read_stata(STORED / "readings-v2/rows.dta", convert_categoricals=False)
    mean = frame.hba1c.astype(float).mean()
    row = pd.DataFrame({"dose": ["High"], "agree": "..", "hba1c": mean, "stage": "#NULL!"})
    assert model.relative_hazard(row) == pytest.approx([1])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "rules"), [("readings-v2", 2), ("models-v3", 3)])
def test_a_resumed_run_reads_its_files_as_it_began(command, version, rules):
    shutil.copytree(STORED / version, "copy")
    terms = fedcons.load("copy/labels").terms
    for first, last, status in ((3, 6, 3), (6, 999, 0)):
        ran = command(
            "train", "copy/labels", "resume=true", f"stop.max_steps={last}", status=status
        )
        assert f"from step {first}" in ran.out
        assert ("as that did" in ran.err) == (rules == 2)
    assert fedcons.load("copy/labels").terms == terms
    assert json.loads(Path("copy/labels/model.json").read_text())["files"]["rules"] == rules


def test_a_checkpoint_from_before_columns_were_balanced(command):
    shutil.copytree(STORED / "readings-v1", "copy")
    before = json.loads(Path("copy/far/result.json").read_text())["objective"]
    command("train", "copy/far", "resume=true", "stop.max_steps=21", status=3)
    after = json.loads(Path("copy/far/result.json").read_text())
    assert (after["steps"], after["objective"]) == (21, pytest.approx(before, rel=0.01))
    assert "from step 21" in command("train", "copy/far", "resume=true", "stop.max_steps=999").out
    x, y = np.load("copy/far.npz").values()
    assert (
        distance(fedcons.load("copy/far").decision_function(x), pooled_scores("logistic", x, y))
        < 1e-5
    )


def test_pickled_models_and_estimators():
    stored = pickle.loads((STORED / "objects-v1/pickles.pkl").read_bytes())
    frame = pd.read_csv(STORED / "v1/rows.csv")
    scores = stored["model"].decision_function(frame)
    np.testing.assert_allclose(scores, pd.read_csv(STORED / "v1/scores.csv")["ppcm"], rtol=1e-12)
    for estimator, arguments, predictions in stored["estimators"]:
        assert estimator.get_params() == arguments
        np.testing.assert_allclose(estimator.predict(stored["x"]), predictions, rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_optimizer_states_go_on_as_they_did(form):
    stored = torch.load(STORED / "objects-v1/optimizers.pt", weights_only=True)[form]

    def agent():
        state, later = stored[torch.distributed.get_rank()]
        x, optimizer, step = quadratic(form)
        optimizer.load_state_dict(state)
        assert optimizer.steps == 5
        assert torch.equal(x, state["fedcons"]["values"])
        if form.endswith("on batches"):  # the steps are now SGD's, from the same multipliers
            step()
            return optimizer.state_dict()["fedcons"]["engine"]["corrections"][0], state["fedcons"]
        for _ in range(5):
            step()
        return torch.testing.assert_close(x.detach(), later)

    for result in fedcons.spawn(agent, 2):
        if form == "ppcm on batches":
            assert torch.equal(result[0], -result[1]["records"]["ppcm"]["mu"])
        if form == "extend_music on batches":
            assert torch.equal(result[0], -result[1]["records"]["extend_music"]["correction"] / 2)


def test_stored_formulas_exposures_and_cox_models(command):
    shutil.copytree(STORED / "models-v2", "copy")
    frame, scores = pd.read_csv("copy/rows.csv"), pd.read_csv("copy/scores.csv")
    for name in scores:
        found = fedcons.load(f"copy/{name}").decision_function(frame)
        np.testing.assert_allclose(found, scores[name], rtol=1e-12)
        assert (
            "from step 3"
            in command("train", f"copy/{name}", "resume=true", "stop.max_steps=99").out
        )
    stored = pickle.loads(Path("copy/pickles.pkl").read_bytes())
    np.testing.assert_allclose(stored["model"].decision_function(frame), scores.gamma, rtol=1e-12)
    np.testing.assert_allclose(stored["estimator"].decision_function(frame), stored["scores"])


def test_a_wrapped_optimizers_state_goes_on_as_it_did():
    stored = torch.load(STORED / "models-v2/wrapped.pt", weights_only=True)

    def agent():
        values, state, later = stored[torch.distributed.get_rank()]
        x, optimizer, step = wrapped()
        x.detach().copy_(values)
        optimizer.load_state_dict(state)
        for _ in range(5):
            step()
        torch.testing.assert_close(x.detach(), later)

    fedcons.spawn(agent, 2)


@every_release
def test_mini_batch_states_and_pickled_optimizers_go_on_as_they_did(version):
    states = torch.load(STORED / version / "states.pt", weights_only=True)
    pickles = torch.load(STORED / version / "pickles.pt", weights_only=False)

    # Before version 5, ExtendMUSIC's mini-batch steps were PPCM's.
    methods = {"extend_music": LoopPPCM} if version < "optimizers-v5" else {}

    @mock.patch.dict("fedcons.optim.loop.methods.METHODS", methods)
    def agent():
        rank, found, wanted = torch.distributed.get_rank(), {}, {}
        for form in LOOPS:
            values, state, wanted["state", form] = states[rank][form]
            mixing = state["fedcons"].get("settings", state["fedcons"]).get("mixing", "neighbours")
            x, optimizer = loop(form, mixing=mixing)
            x.detach().copy_(values)
            optimizer.load_state_dict(state)
            advance(x, optimizer, 6)
            found["state", form] = x.detach()
        for form in LOOPS | PICKLED:
            data, wanted["pickle", form] = pickles[rank][form]
            x, optimizer = pickle.loads(data)
            advance(x, optimizer, 6, closure=form in PICKLED)
            found["pickle", form] = x.detach()
        return found, wanted

    for found, wanted in fedcons.spawn(agent, 3):
        torch.testing.assert_close(found, wanted)


def test_a_state_and_a_pickle_with_lowrank_go_on_as_they_did():
    stored = torch.load(STORED / "optimizers-v5/lowrank.pt", weights_only=False)

    def agent():
        own = stored[torch.distributed.get_rank()]
        tensors, optimizer = low_rank()
        for x, values in zip(tensors, own["values"], strict=True):
            x.detach().copy_(values)
        optimizer.load_state_dict(own["state"])
        for loaded in ((tensors, optimizer), pickle.loads(own["pickle"])):
            advance_low_rank(*loaded, steps=3)
            torch.testing.assert_close([x.detach() for x in loaded[0]], own["later"])

    fedcons.spawn(agent, 3)


@pytest.mark.parametrize("form", ["wrapped ppcm", "wrapped dpmm"])
def test_a_released_state_resumes_under_mixing_with_all(form):
    states = torch.load(STORED / "optimizers-v2/states.pt", weights_only=True)

    def corrections(state):
        return state["fedcons"]["engine"]["corrections"][0]

    def agent():
        values, state, _ = states[torch.distributed.get_rank()][form]
        x, optimizer = loop(form, mixing="all")
        x.detach().copy_(values)
        optimizer.load_state_dict(state)
        optimizer.average()
        assert corrections(state).any()
        assert torch.equal(corrections(optimizer.state_dict()), corrections(state))
        advance(x, optimizer, 6)
        assert (optimizer.steps, optimizer.state[x]["step"]) == (12, 12)
        return x.detach(), corrections(optimizer.state_dict())

    found, each = zip(*fedcons.spawn(agent, 3), strict=True)
    assert all(torch.equal(x, found[0]) for x in found)
    assert sum(each).norm() < 1e-6 * each[0].norm()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("source", ["state", "pickle"])
@every_release
def test_what_a_release_saved_resumes_under_mixing_the_gradients(version, source):
    """All go on as one process would, from the agents' mean weights and agent 0's moments."""
    saved = torch.load(STORED / version / f"{source}s.pt", weights_only=source == "state")

    def agent():
        own = saved[torch.distributed.get_rank()]["wrapped ppcm"]
        if source == "state":
            values, state, _ = own
        else:
            values, unpickled = pickle.loads(own[0])
            state = unpickled.state_dict()
        x, optimizer = loop("wrapped ppcm")
        x.detach().copy_(values)
        optimizer.load_state_dict(copy.deepcopy(state))
        steps = optimizer.steps
        advance(x, optimizer, 6)
        assert optimizer.steps == steps + 6 >= 12
        return values.detach(), state, x.detach()

    values, states, found = zip(*fedcons.spawn(agent, 3), strict=True)
    x = torch.stack(values).mean(0).requires_grad_()
    adamw = torch.optim.AdamW([x])
    adamw.load_state_dict(states[0])
    points = [own.requires_grad_() for own in values]  # where the first gradients are taken
    for _ in range(6):
        gradients = [torch.autograd.grad(loss_of(at, k), at)[0] for k, at in enumerate(points)]
        x.grad, points = sum(gradients) / 3, [x] * 3
        adamw.step()
    assert all(torch.equal(own, found[0]) for own in found)
    torch.testing.assert_close(found[0], x.detach())


def test_what_a_later_version_stored_is_refused():
    optimizer = fedcons.optim.PPCM(torch.optim.SGD([torch.zeros(1, requires_grad=True)]))
    state = optimizer.state_dict()
    state["fedcons"]["format_version"] += 1
    with pytest.raises(fedcons.InputError, match="later fedcons"):
        optimizer.load_state_dict(state)
    pickled = optimizer.__getstate__()
    pickled["_format_version"] += 1
    with pytest.raises(fedcons.InputError, match="later fedcons"):
        optimizer.__setstate__(pickled)
