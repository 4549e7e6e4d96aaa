apiVersion: v2
name: winnow
description: A server for Bloom filters, counting filters and sketches that speaks the Redis protocol, alone or as a replicated group
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
