"""The schema of workflows, their steps, and the planner."""
