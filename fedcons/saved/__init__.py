"""Internal: everything that a run stores, and the folder in which it does so.

Each stored format has a version, and files of earlier versions keep opening. Start at `results.py`.
"""
