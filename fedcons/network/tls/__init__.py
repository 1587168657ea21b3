"""Single links between the sites of a study, over gRPC with mutual TLS. Start at transport.py."""
