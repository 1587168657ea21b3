"""torchrun --nproc-per-node 2 recipes/with_trainer.py [STEPS]
or, at each site of a study: python recipes/with_trainer.py STEPS study.yaml north.key

The Transformers `Trainer` without its all-reduce. A small BERT learns whether a sequence holds the
token 1. A second run with more steps goes on from the last checkpoint. A study of four sites or
more goes on through a kill, and the site returns by the same command. It needs the extra
`fedcons[transformers]`.
"""

import sys
from pathlib import Path

import torch
import transformers

import fedcons
from fedcons.transformers import DecentralizedTrainer


def main(steps: int, study: str | None = None, key: str = "") -> DecentralizedTrainer:
    folder, rank, min_agents = Path("logs/trainer"), 0, None
    if study:
        site = fedcons.join(study, key=key)
        folder, rank, min_agents = folder / site.name, site.rank, 3
    transformers.set_seed(rank)
    tokens = torch.randint(12, (2500 + 300 * rank, 8))  # in a study, each site has its own
    rows = [{"input_ids": row, "labels": int(1 in row)} for row in tokens]
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=12, num_hidden_layers=1, **sizes)
    arguments = transformers.TrainingArguments(
        str(folder),
        max_steps=steps,
        learning_rate=3e-3,
        per_device_train_batch_size=32,
        save_steps=30,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    model = transformers.BertForSequenceClassification(config)
    trainer = DecentralizedTrainer(  # was: Trainer
        model, arguments, train_dataset=rows[500:], min_agents=min_agents
    )
    trainer.train(resume_from_checkpoint=any(folder.glob("checkpoint-*")))
    found = trainer.predict(rows[:500])
    accuracy = (found.predictions.argmax(1) == found.label_ids).mean()
    trainer.accelerator.print(f"step {trainer.state.global_step}: accuracy {accuracy:.3f}")
    return trainer


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 90, *sys.argv[2:])
