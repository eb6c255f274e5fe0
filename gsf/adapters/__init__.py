"""Other libraries' interfaces, built on the public filter."""
