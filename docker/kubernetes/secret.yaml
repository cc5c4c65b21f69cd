# Fill in a copy of this file, each value from `openssl rand -hex 32`. A node refuses empty ones.
apiVersion: v1
kind: Secret
metadata:
  name: treering
stringData:
  cluster-secret: ""
  admin-token: ""
