"""Describe the data that passes from step to step: as a flow before a run, and as blocks during one."""
