"""Study files: from bytes to checked settings."""
