"""Under `min_agents`, giving every agent the same best checkpoint, even one that was away then."""

import os
import re
from collections.abc import Collection

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from fedcons.frameworks.agents import Agents

#: The best checkpoints' scores, by the names of their files within the callback's folder.
Ranking = dict[str, float]


def ranking_of(saver: ModelCheckpoint, pooled: Collection[str]) -> Ranking | None:
    """Returns None if it would hold a figure that is an agent's own."""
    in_names = set(re.findall(r"\{([^:}]+)", saver.filename or "")) - {"epoch", "step"}
    if not all(name in pooled for name in (saver.monitor, *in_names)):
        return None
    best = saver.best_k_models
    return {os.path.relpath(path, saver.dirpath): float(score) for path, score in best.items()}


def follow_ranking(saver: ModelCheckpoint, ranking: Ranking | None) -> None:
    """An agent that has missed nothing keeps its own files' names, which may end in a version."""
    if not ranking or sorted(ranking.values()) == sorted(map(float, saver.best_k_models.values())):
        return
    scores = {os.path.join(saver.dirpath, name): score for name, score in ranking.items()}
    best, worst = (min, max) if saver.mode == "min" else (max, min)
    saver.best_k_models = {path: torch.tensor(score) for path, score in scores.items()}
    saver.best_model_path = best(scores, key=scores.__getitem__)
    saver.best_model_score = saver.best_k_models[saver.best_model_path]
    if len(scores) == saver.save_top_k:
        saver.kth_best_model_path = worst(scores, key=scores.__getitem__)
        saver.kth_value = saver.best_k_models[saver.kth_best_model_path]


def hand_on_best(trainer: Trainer, path: str, trained: Collection[str], agents: Agents) -> None:
    """An agent that lacks the file writes one, with the best values of the `trained` tensors."""
    has_file, files = os.path.exists(path), trainer.strategy.checkpoint_io
    if not all(agents.add(has_file, not has_file)):
        return
    if has_file:
        checkpoint = files.load_checkpoint(path, weights_only=False)  # as `ckpt_path` would
    else:
        checkpoint = trainer._checkpoint_connector.dump_checkpoint(weights_only=True)  # noqa: SLF001
    state = checkpoint["state_dict"]
    best = {name: state[name].clone() for name in trained if name in state}
    if agents.share(list(best.values()), claim=int(has_file)) and not has_file:
        files.save_checkpoint(checkpoint | {"state_dict": state | best}, path)
