# What servers.yaml and ray.yaml both need. docs/deployment.md lists the Secrets to make first.
apiVersion: v1
kind: ConfigMap
metadata: {name: ritz}
data:
  RITZ_LISTEN: 0.0.0.0:7878
  RITZ_HTTP: 0.0.0.0:7879
  RITZ_INSECURE_HTTP: "true"  # the network policy below guards it
  RITZ_MEMORY: 12G
  RITZ_STORE: s3://your-bucket/ritz
  RITZ_TOKENS: /etc/ritz/tokens.json
  RITZ_TLS_CERT: /etc/ritz/tls.crt
  RITZ_TLS_KEY: /etc/ritz/tls.key
---
apiVersion: v1
kind: Service
metadata: {name: ritz}
spec:
  selector: {app: ritz, role: server}
  ports: [{name: grpc, port: 7878}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: ritz}
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: ritz, role: server}}
---
# Redis, Ray and the metrics are not encrypted here. From outside, only gRPC is open.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: ritz}
spec:
  podSelector: {matchLabels: {app: ritz}}
  ingress:
    - ports: [{port: 7878}]
    - from: [{podSelector: {matchLabels: {app: ritz}}}]
    - from: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
      ports: [{port: 7879}]
---
apiVersion: v1
kind: Service
metadata: {name: ritz-redis}
spec:
  selector: {app: ritz, role: redis}
  ports: [{name: redis, port: 6379}]
---
# It needs no volume: the index is rebuilt from the store.
apiVersion: apps/v1
kind: Deployment
metadata: {name: ritz-redis}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector: {matchLabels: {app: ritz, role: redis}}
  template:
    metadata: {labels: {app: ritz, role: redis}}
    spec:
      containers:
        - name: redis
          image: redis:7
          args: [--save, "", --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom: {secretKeyRef: {name: ritz, key: REDIS_PASSWORD}}
          resources: {requests: {cpu: 100m, memory: 256Mi}}
          readinessProbe: {tcpSocket: {port: 6379}}
