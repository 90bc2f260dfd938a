"""The Ritz server. `python -m ritz_server` runs it, with the `settings` that its flags give.

Each folder imports only from the lines below its own:

- `lifecycle/`: assembles the server, and starts and stops it
- `rpc/`: the gRPC interceptor and handlers
- `execution/`: runs solves, on this machine's threads, on Ray or on MPI ranks
- `resources/`, `access/`, `monitoring/`: memory and limits; tokens and TLS; logs and metrics
"""
