"""Runs a planned workflow on threads or on a cluster, and keeps track of jobs."""
