"""Internal: one agent's run. `train` in `run.py` has it from top to bottom."""

from fedcons.moved import keep_old_names

# A pickle of `fedcons.load`'s result from the first release looks for its classes here.
keep_old_names(
    {
        "fedcons.training.saved_model.SavedModel": "fedcons.saved.model.SavedModel",
        "fedcons.training.fit.Fit": "fedcons.saved.model_file.Fit",
    }
)
