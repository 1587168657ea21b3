"""The frameworks' examples train with no all-reduce in a step, and resume."""

import importlib.util
import json
import sys

import pytest

from tests.commands import ROOT, TORCHRUN, shell

#: Runs an example twice, and reports the collectives of each step, as torch's profiler sees them.
WATCHER = """
import json, runpy, sys, torch
from torch.optim.optimizer import register_optimizer_step_post_hook
from fedcons.optim import PPCM

main, seen, stepped = runpy.run_path(sys.argv[1])["main"], set(), []

def watch(optimizer, *_):
    global profile
    if isinstance(optimizer, PPCM):
        stepped.append(optimizer)
        if optimizer.steps == 3:
            (profile := torch.profiler.profile()).start()
        if optimizer.steps == 8:
            profile.stop()
            seen.update(e.name for e in profile.events() if e.name.startswith(("c10d", "gloo")))

register_optimizer_step_post_hook(watch)
for length in sys.argv[2:]:
    main(int(length))
last = stepped[-1]
first = last.param_groups[0]["params"][0]
report = {"seen": sorted(seen), "taken": len(stepped), "steps": last.steps}
report |= {"adam": last.state[first]["step"].item(), "weights": first.sum().item()}
print("\\nREPORT " + json.dumps(report) + "\\n", end="")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "example", "lengths", "steps"),
    [
        ("lightning", "with_lightning", (2, 4), 88),
        ("transformers", "with_trainer", (60, 90), 90),
        ("accelerate", "with_accelerate", (2, 4), 88),
    ],
)
def test_an_example_trains_and_resumes(tmp_path, library, example, lengths, steps):
    if not importlib.util.find_spec(library):
        pytest.skip(f"{library} is not installed")
    (tmp_path / "watch.py").write_text(WATCHER)
    words = "--nproc-per-node=2", "watch.py", ROOT / f"recipes/{example}.py", *lengths
    lines = shell(*TORCHRUN, *words, cwd=tmp_path).out.splitlines()
    first, second = (json.loads(line[7:]) for line in lines if line.startswith("REPORT"))
    assert first == second
    assert (first["taken"], first["steps"], first["adam"]) == (steps, steps, steps)
    assert "gloo:send" in first["seen"]  # so the profiler does see what is sent
    assert [name for name in first["seen"] if "reduce" in name or "gather" in name] == []
    (last,) = (line for line in lines if line.startswith(f"step {steps}: accuracy"))
    assert float(last.split()[-1]) > 0.92


@pytest.mark.slow
@pytest.mark.parametrize("extra", ["lightning", "transformers"])
def test_a_missing_extra_is_named(extra):
    code = f"import sys; sys.modules.update({extra}=None, accelerate=None); import fedcons.{extra}"
    assert f"fedcons[{extra}]" in shell(sys.executable, "-c", code, status=1).err


@pytest.mark.slow
def test_the_optimizers_import_little():
    code = "import sys, fedcons.optim; print(*sys.modules)"
    loaded = shell(sys.executable, "-c", code).out.split()
    assert {"pandas", "sklearn", "matplotlib", "pyarrow", "tensorboard"}.isdisjoint(loaded)
