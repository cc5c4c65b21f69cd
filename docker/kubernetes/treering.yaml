# Set `origin` and `image`, and make the secret first. See docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: treering
data:
  treering.toml: |
    origin = "http://origin:8000"

    [admin]
    token_file = "/etc/treering/secrets/admin-token"

    [cluster]
    listen = "0.0.0.0:7080"
    join = ["treering-peers:7080"]
    secret_file = "/etc/treering/secrets/cluster-secret"

    [memory]
    limit = "1GiB"
---
# For clients.
apiVersion: v1
kind: Service
metadata:
  name: treering
spec:
  selector:
    app.kubernetes.io/name: treering
  ports:
    - name: http
      port: 80
      targetPort: http
---
# For peers. A node becomes ready by joining, so it must be found before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: treering-peers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: treering
  ports:
    - name: peers
      port: 7080
    - name: gossip
      port: 7080
      protocol: UDP
    - name: admin
      port: 9080
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: treering
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: treering
---
# A StatefulSet, since placement hashes names: a pod that comes back gets the same URLs.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: treering
spec:
  serviceName: treering-peers
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: treering
  template:
    metadata:
      labels:
        app.kubernetes.io/name: treering
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9080"
    spec:
      automountServiceAccountToken: false
      # They would be named TREERING_*, like settings.
      enableServiceLinks: false
      # Longer than preStop and the longest drain together.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: treering
      containers:
        - name: treering
          image: treering:0.1.0
          args:
            - serve
            - --config=/etc/treering/config/treering.toml
            - --name=$(POD_NAME)
            - --advertise=$(POD_IP):7080
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.podIP
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9080
            - name: peers
              containerPort: 7080
            - name: gossip
              containerPort: 7080
              protocol: UDP
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            timeoutSeconds: 5
          lifecycle:
            # Lets load balancers drop the pod before it stops taking connections.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests:
              cpu: 500m
              memory: 2Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: config
              mountPath: /etc/treering/config
              readOnly: true
            - name: secrets
              mountPath: /etc/treering/secrets
              readOnly: true
      volumes:
        - name: config
          configMap:
            name: treering
        - name: secrets
          secret:
            secretName: treering
            defaultMode: 0440
