"""Step 2: the headers of a table say what its columns hold, and its rows become tracks."""
