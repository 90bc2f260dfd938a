"""The wire protocol of Ritz: generated code, arrays as bytes, and the fingerprint."""
