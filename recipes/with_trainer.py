"""torchrun --nproc-per-node 2 recipes/with_trainer.py [STEPS]

The Transformers `Trainer` without its all-reduce. A small BERT learns whether a sequence holds the
token 1. A second run with more steps goes on from the last checkpoint. It needs the extra
`fedcons[transformers]`.
"""

import sys
from pathlib import Path

import torch
import transformers

from fedcons.transformers import DecentralizedTrainer


def main(steps: int) -> DecentralizedTrainer:
    transformers.set_seed(0)
    tokens = torch.randint(12, (2500, 8))
    rows = [{"input_ids": row, "labels": int(1 in row)} for row in tokens]
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=12, num_hidden_layers=1, **sizes)
    arguments = transformers.TrainingArguments(
        "logs/trainer",
        max_steps=steps,
        learning_rate=3e-3,
        per_device_train_batch_size=32,
        save_steps=30,
        use_cpu=True,
        ddp_backend="gloo",
        report_to="none",
        disable_tqdm=True,
    )
    model = transformers.BertForSequenceClassification(config)
    trainer = DecentralizedTrainer(model, arguments, train_dataset=rows[:2000])  # was: Trainer
    trainer.train(resume_from_checkpoint=any(Path("logs/trainer").glob("checkpoint-*")))
    found = trainer.predict(rows[2000:])
    accuracy = (found.predictions.argmax(1) == found.label_ids).mean()
    trainer.accelerator.print(f"step {trainer.state.global_step}: accuracy {accuracy:.3f}")
    return trainer


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 90)
