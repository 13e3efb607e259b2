"""Run a planned workflow on threads or on a cluster, and keep track of jobs."""
