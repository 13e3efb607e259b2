"""Take one job through its life: prepare it, claim its output, drive its phases, and sum it up."""
