"""The gRPC layer: the interceptor, the handlers, and the reading and writing of messages."""
