"""Whether a problem is well posed."""
