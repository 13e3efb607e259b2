"""Jobs that run elsewhere: submit, status, cancel and verify."""
