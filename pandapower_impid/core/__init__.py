"""The numerical core: arrays only, with neither pandapower nor pandas."""
