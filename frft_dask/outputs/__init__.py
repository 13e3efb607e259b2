"""Turn a result into tables, files, labelled arrays and an HTML page."""
