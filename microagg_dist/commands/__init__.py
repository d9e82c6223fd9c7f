"""A file for each command, from its settings to its result. The public functions come from here.

`call.py` and `prepare.py` serve several commands. `approval.py` and `resuming.py` serve `run`.
"""
