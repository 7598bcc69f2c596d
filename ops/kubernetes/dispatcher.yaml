# Two share the partitions, and either takes over from the other.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: glbstream-dispatcher
spec:
  replicas: 2
  selector:
    matchLabels: { app: glbstream-dispatcher }
  template:
    metadata:
      labels: { app: glbstream-dispatcher }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15 # a worker takes at most 10 s to stop
      containers:
        - name: dispatcher
          image: glbstream # yours, built from docker/Dockerfile
          args: [worker, --role, dispatch]
          envFrom:
            - configMapRef: { name: glbstream }
          ports:
            - { name: http, containerPort: 6066 }
          startupProbe:
            httpGet: { path: /livez, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /livez, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 3Gi } # for a full queue; see docs/guide/operations.md
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
