"""Checks the arrays, the types and the keywords that all the public functions share."""
