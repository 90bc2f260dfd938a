"""The experiments of Morgan and Wilcox (2004), through the service."""
