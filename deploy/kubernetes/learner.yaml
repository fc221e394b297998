apiVersion: apps/v1
kind: Deployment
metadata:
  name: online-sqn-learner
spec:
  # Up to one for each partition.
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/component: learner
  template:
    metadata:
      labels:
        app.kubernetes.io/component: learner
    spec:
      # Service links would set variables such as ONLINE_SQN_PORT, which are read as options.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # Time for a last snapshot. A learner that is killed first loses nothing: its rows are replayed.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: learner
          image: online-sqn
          args: [learn, $(SOURCE), --metrics-host=0.0.0.0, --metrics-port=9100]
          envFrom:
            - configMapRef: {name: online-sqn}
            - secretRef: {name: online-sqn-learner, optional: true}
          ports:
            - {name: http, containerPort: 9100}
          startupProbe:
            httpGet: {path: /v2/health/live, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /v2/health/live, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /v2/health/ready, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: store, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: store
          persistentVolumeClaim: {claimName: online-sqn-store}
        - name: tmp
          emptyDir: {}
