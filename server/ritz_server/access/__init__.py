"""Who may call: tokens, the command that makes them, and TLS."""
