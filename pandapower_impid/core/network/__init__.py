"""A feeder as arrays, and its power flow."""
