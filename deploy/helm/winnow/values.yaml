# Build the image from the Dockerfile, and push it where the cluster can pull it.
image:
  repository: winnow
  tag: latest
  pullPolicy: IfNotPresent
  pullSecrets: []

# 1 is a lone server. 3, 5 or 7 is a replicated group: docs/groups.md tells how to go from one number to another.
members: 1

# More than 1 is a cluster, of that many groups with that many members each. They share out the keys once
# "winnow cluster create" has been run, as helm's notes show. docs/groups.md tells how to add and remove one.
groups: 1

# Give each secret either as text, or as the name of a Secret that has it under the key shown.
password: # for clients; without one, every pod that can reach winnow can use it
  value: ""
  existingSecret: "" # key: password
groupSecret: # by which members know each other; a group needs one
  value: ""
  existingSecret: "" # key: group-secret

tls:
  # A Secret with tls.crt and tls.key. With it, port 6379 speaks only TLS.
  existingSecret: ""
  # Whether clients must show a certificate that the Secret's ca.crt has signed.
  # Members show their own, so that must be good for client authentication too.
  clientCertificates: false

# Any setting of config.yaml, such as "appendfsync: always". The chart itself sets the addresses, paths and secrets.
settings: {}

storage:
  size: 10Gi # room for two snapshots and the log
  className: "" # the cluster's default

# maxmemory follows the limit on memory, unless settings give it.
resources:
  requests:
    cpu: 500m
    memory: 1Gi
  limits:
    memory: 1Gi

# Time to hand over, and to save the last snapshot.
terminationGracePeriodSeconds: 300

# With true, two members of a group never share a node. With false they only avoid it, as a cluster of one node needs.
separateNodes: true
nodeSelector: {}
tolerations: []
topologySpreadConstraints: []
podAnnotations: {}

clusterDomain: cluster.local
