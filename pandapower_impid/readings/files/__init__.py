"""Step 1: files, folders and frames are opened, and the table in each is found."""
