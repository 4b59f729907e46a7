"""Template search: matches, and a sample of scores, for templates of one length."""
