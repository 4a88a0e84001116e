"""The jobs of the workflow: what each depends on, and what it does."""
