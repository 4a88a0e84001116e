"""`stheta run`: surveys the folders, starts Snakemake, and shows its progress."""
