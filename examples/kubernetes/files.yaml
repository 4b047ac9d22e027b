# The files that hourgate watches. An edit reaches the pods within about a minute, with no restart.
apiVersion: v1
kind: ConfigMap
metadata:
  name: hourgate-config
data:
  config.toml: |
    [router]
    healthPath = "/healthz"
    # The Service passes connections on as they are. Behind an Ingress or an HTTP load balancer, add trustedHops = 1.
    redirectToHttps = true
    allowCustomMethods = false
    deadlineHeader = "x-timeout-ms"

    [traffic]
    enabled = true

    # From the Secret hourgate-tls. A renewal is served with no restart.
    [router.keystore]
    certPath = "/tls/tls.crt"
    keyPath = "/tls/tls.key"

    [router.connectionTimeout]
    requestHeadersTimeoutInSeconds = 10
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: hourgate-apis
data:
  orders.yaml: |
    openapi: 3.0.3
    info: {title: Orders, version: "1"}
    x-hourgate: {urls: "http://orders:8080", basePath: /shop, timeouts: 2s}
    paths:
      /orders/{id}:
        get: {}
