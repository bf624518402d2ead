"""From the outcomes of the feeders to the tables of a result, and those on disk."""
