# One group of like machines. Copy it for each kind of node. A machine is named after its pod.
# It needs no liveness probe, since the pool moves its jobs when its heartbeats stop.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: glbstream-fleet-cpu
spec:
  replicas: 3
  # An old machine stops only when a new one has been ready for a while.
  minReadySeconds: 10
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 25% }
  selector:
    matchLabels: { app: glbstream-fleet-cpu }
  template:
    metadata:
      labels: { app: glbstream-fleet-cpu }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 320 # more than --grace, which should fit your longest job
      containers:
        - name: machine
          image: glbstream # yours, with your program in it
          # `cat` stands for it.
          args: [serve, --group, cpu, --slots, "2", --grace, "300", --probe, "0.0.0.0:6068", --, cat]
          envFrom:
            - configMapRef: { name: glbstream }
          ports:
            - { name: probe, containerPort: 6068 }
          readinessProbe:
            httpGet: { path: /readyz, port: probe }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: { cpu: "2", memory: 512Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
