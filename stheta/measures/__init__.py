"""Transport and statistics on arrays. Nothing here knows a file."""
