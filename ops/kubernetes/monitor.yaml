# One, so that its dashboard has every pool.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: glbstream-monitor
spec:
  replicas: 1
  selector:
    matchLabels: { app: glbstream-monitor }
  template:
    metadata:
      labels: { app: glbstream-monitor }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15 # a worker takes at most 10 s to stop
      containers:
        - name: monitor
          image: glbstream # yours, built from docker/Dockerfile
          args: [worker, --role, monitor]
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
---
apiVersion: v1
kind: Service
metadata:
  name: glbstream-monitor
spec:
  selector: { app: glbstream-monitor }
  ports:
    - { name: http, port: 6066, targetPort: http }
