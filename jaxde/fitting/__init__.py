"""What ``fit`` adds to a search: data, residuals, the last steps with their errors, the result."""
