"""The search in signals: `proposal` guesses, `refine` and `envelope` fit, `pursuit` decides, `measuring` reports."""
