"""A file again, with other samples and all else as it was. Each module takes them as its format's reader gives them."""
