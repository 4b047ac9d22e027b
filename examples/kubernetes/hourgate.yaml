# The control plane. The replicas do not talk to each other, and a proxy may use either.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: hourgate
spec:
  replicas: 2
  selector:
    matchLabels: {app: hourgate}
  template:
    metadata:
      labels: {app: hourgate}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 65532, fsGroup: 65532}
      containers:
        - name: hourgate
          # Build it from docker-compose/Dockerfile, and push it to your registry.
          image: registry.example.com/hourgate:0.2.0
          args: [serve, --apis, /apis]
          ports:
            - {name: xds, containerPort: 18000}
            - {name: admin, containerPort: 18001}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          # Whole folders: a subPath is never updated.
          volumeMounts:
            - {name: config, mountPath: /conf, readOnly: true}
            - {name: apis, mountPath: /apis, readOnly: true}
            - {name: state, mountPath: /var/lib/hourgate}
      volumes:
        - {name: config, configMap: {name: hourgate-config}}
        - {name: apis, configMap: {name: hourgate-apis}}
        # A new pod has no last good files, so run `hourgate check` before you apply any.
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: hourgate
spec:
  # Headless, so that Envoy has each replica's address.
  clusterIP: None
  selector: {app: hourgate}
  ports:
    - {name: xds, port: 18000}
---
# Both ports show the configuration, and xDS its secrets too. Add a rule for whatever scrapes /metrics on 18001.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hourgate
spec:
  podSelector:
    matchLabels: {app: hourgate}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: hourgate-envoy}
      ports:
        - port: 18000
