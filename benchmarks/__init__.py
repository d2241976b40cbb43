"""Speed, memory and accuracy, beside SciPy scripts and other libraries."""
