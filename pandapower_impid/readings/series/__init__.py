"""Step 3: the tracks of each meter and phase become one series of power and voltage on its own clock."""
