"""What a study's TLS, masks and counting of rows cost, beside gloo on the same sites."""

import json
import statistics
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch.distributed as dist

from benchmarks.harness import SETTINGS, table
from fedcons import spawn
from fedcons.cli.launching.here import run_command_at_agent
from fedcons.network.tls.identity import Key
from fedcons.recipe.reading import load_job
from fedcons.saved.run_folder import RunLocation


def _site(words: list[str], out: str) -> None:
    from fedcons.cli.launching.site import run_as_site
    from fedcons.report import console

    console.say = console.table = console.complain = lambda *ignored, **too: None
    rank = dist.get_rank()
    if words:
        run_command_at_agent(
            "train", load_job(words).recipe, RunLocation(Path(f"{out}-0"), False, "race", False)
        )
    else:
        own = f"site.key={rank}.key", f"site.data={rank}.csv", f"out={out}-{rank}"
        run_as_site("train", load_job(["study.yaml", *own]))


def _lay_out(frame: pd.DataFrame, count: int) -> None:
    sites = {}
    for at in range(count):
        rows = frame[at * len(frame) // count : (at + 1) * len(frame) // count]
        rows.to_csv(f"{at}.csv", header=False, index=False)
        Path(f"{at}.key").write_bytes((key := Key.make()).pem)
        Path(f"{at}.crt").write_bytes(key.certify(str(at)).pem)
        sites[f"site{at}"] = {"certificate": f"{at}.crt", "address": f"127.0.0.1:{17400 + at}"}
    Path("study.yaml").write_text(json.dumps({"sites": sites}))


def study() -> None:
    """Adult, divided by age. The two take turns, and each time is a median of seven."""
    path = SETTINGS.data / "adult/adult.data"
    frame = pd.read_csv(path, header=None, skipinitialspace=True).sort_values(0, kind="stable")

    def rows() -> Iterator[list[object]]:
        for count in (4, 8):
            _lay_out(frame, count)
            forms = {
                "gloo": ["data.files=" + ",".join(f"{at}.csv" for at in range(count))],
                "study": [],
            }
            results: dict[str, list[dict]] = {name: [] for name in forms}
            for turn in range(7):
                for name, words in forms.items():
                    spawn(_site, count, (words, out := f"{name}-{count}-{turn}"))
                    results[name].append(json.loads(Path(f"{out}-0/result.json").read_text()))
            assert all(result["masked"] for result in results["study"])
            times = [
                statistics.median(sum(result["seconds"].values()) for result in results[name])
                for name in forms
            ]
            costs = [results[name][0][key] for key in ("rounds", "bytes_sent") for name in forms]
            yield [count, *times, times[1] / times[0], *costs]

    table(
        "Sites | gloo, s | Study, s | Ratio | Rounds | In the study | Bytes | In the study", rows()
    )
