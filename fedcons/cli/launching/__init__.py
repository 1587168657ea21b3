"""Starting a command's agents: on this machine, under torchrun, or as the sites of a study.

`start.py` chooses between the three.
"""
