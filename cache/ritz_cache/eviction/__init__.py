"""The limits on memory and on storage, and which matrices to evict to keep to them."""
