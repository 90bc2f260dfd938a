"""Access control: tokens, the `ritz token` command, and TLS."""
