"""Memory and cores: what the machine has, the limits on requests, and admission control."""
