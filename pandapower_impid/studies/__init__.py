"""Studies on a result: validation, planning and topology ranking."""
