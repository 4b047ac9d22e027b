openapi: 3.0.3
info: {title: Levels}
x-wso2-basePath: /levels
x-wso2-production-endpoints:
  urls: [http://10.0.0.1]
  advanceEndpointConfig: {timeoutInMillis: 7000}
x-timeouts: {route: 30s, perTry: 2s}
paths:
  /inherited:
    get: {}
  /nearest:
    x-timeouts: {route: 10s, connect: 500ms, poolIdle: 0}
    get: {}
    post:
      x-timeouts: {route: 45s, total: 1m30s, idle: 50}
  /clamped:
    get:
      x-timeouts: {route: off, total: off}
  /own-endpoint:
    get:
      x-wso2-production-endpoints: {urls: [http://10.0.0.2]}
  /defeated:
    get:
      x-timeouts: {route: 1s, idle: 500ms, total: 1s, connect: 2s}
