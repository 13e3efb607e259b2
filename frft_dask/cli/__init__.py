"""Parse the command line's arguments and print the results. Heavy modules are imported only inside the commands."""
