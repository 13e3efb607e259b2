"""Look after jobs that run elsewhere: submit them, report their status, cancel them, and verify their results."""
