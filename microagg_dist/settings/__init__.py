"""Each setting, declared once, with its spellings, its checks and the job file."""
