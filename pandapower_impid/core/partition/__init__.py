"""A large station as several small problems, so that its time and memory grow in step with it."""
