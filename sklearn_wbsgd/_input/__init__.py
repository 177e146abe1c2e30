"""What users pass in: its checks, and y as the targets of losses."""
