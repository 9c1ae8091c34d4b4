# Two replicas on an existing PostgreSQL and S3. docs/operations.md says what to create first.
apiVersion: apps/v1
kind: Deployment
metadata: { name: wrf }
spec:
  replicas: 2
  selector:
    matchLabels: { app: wrf }
  template:
    metadata:
      labels: { app: wrf }
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 35 # the pause below, WRF_SHUTDOWN_SECONDS, and some to spare
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: wrf
          image: wilcoxon-forest # as you have built and tagged it
          ports: [{ name: http, containerPort: 8000 }]
          env:
            - { name: WRF_ARTIFACT_URL, value: "s3://models/wrf" }
            - { name: WRF_DATABASE_URL_FILE, value: /secrets/database-url }
            - { name: AWS_ACCESS_KEY_ID_FILE, value: /secrets/s3-key-id }
            - { name: AWS_SECRET_ACCESS_KEY_FILE, value: /secrets/s3-secret }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          lifecycle:
            preStop: # Requests still come for a moment after a pod is told to stop.
              exec: { command: [sleep, "5"] }
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tmp, mountPath: /tmp }
            - { name: secrets, mountPath: /secrets, readOnly: true }
      volumes:
        - { name: data, emptyDir: {} }
        - { name: tmp, emptyDir: {} }
        - { name: secrets, secret: { secretName: wrf } }
---
apiVersion: v1
kind: Service
metadata: { name: wrf }
spec:
  selector: { app: wrf }
  ports: [{ port: 80, targetPort: http }]
