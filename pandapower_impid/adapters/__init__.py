"""pandapower and pandas in and out."""
