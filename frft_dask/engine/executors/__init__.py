"""Run tasks on threads, in local processes, or on a cluster."""
