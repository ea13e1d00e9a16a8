"""Results for the tools that people use next."""
