"""What passes from step to step: its description before a run, and its blocks during one."""
