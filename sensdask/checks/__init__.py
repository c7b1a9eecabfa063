"""Whether an error bar can be trusted: what pilots and samples show, and the verdict on that."""
