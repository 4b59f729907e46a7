"""The parts of a template search: screens that rule windows out, exact scores, and peaks."""
