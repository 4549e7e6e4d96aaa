apiVersion: v2
name: winnow
description: A server for Bloom filters, counting filters and sketches that speaks the Redis protocol, alone, as a replicated group or as a cluster of groups
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
