"""The HTML pages: the console for operators, and each subject's own page."""
