"""How the state of a feeder shows in its meters: sensors, timing, priors of unread loads, and noise."""
