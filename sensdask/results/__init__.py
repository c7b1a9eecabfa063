"""The records of jobs, the Dataset made of them, and its store."""
