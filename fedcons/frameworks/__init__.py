"""The parts of the Lightning strategy and the Transformers trainer.

Only the modules whose names begin with `lightning_` or `trainer_` import a framework.
"""
