"""Divide a program into a few passes over named arrays. Within a pass, the steps are fused."""
