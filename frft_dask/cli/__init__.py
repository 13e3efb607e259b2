"""The command line: arguments in, words out. Heavy modules load only inside the commands."""
