openapi: 3.0.3
info: {title: Catalog, version: "1"}
x-wso2-basePath: /catalog
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
  advanceEndpointConfig:
    # The nearest thing to max_idle_connections: it limits busy connections too.
    circuitBreakers: {maxConnections: 250}
paths:
  # 500 after the global 2 s.
  /items/{seconds}:
    get: {}
  # 500 after the endpoint's own 800 ms.
  /search/{seconds}:
    get:
      x-timeouts: 800ms
