"""Internal: linear models and their losses, with closed-form derivatives."""
