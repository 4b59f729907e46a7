"""Benchmarks that time packconv beside something else, and print Markdown tables."""
