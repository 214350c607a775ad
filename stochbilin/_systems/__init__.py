"""The two system classes: validation, labels, caching, and methods that delegate."""
