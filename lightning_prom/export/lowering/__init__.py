"""From a network to the runtime's operators: trace it, and match and fuse the nodes."""
