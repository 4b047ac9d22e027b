openapi: 3.0.3
info:
  title: Demo
  version: "1"
  description: The backend waits for as many seconds as the end of the path says.
x-wso2-basePath: /demo
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
  advanceEndpointConfig:
    timeoutInMillis: 2000
paths:
  /delay/{seconds}:
    parameters:
      - &seconds {name: seconds, in: path, required: true, schema: {type: number}}
    get:
      responses: {"200": {description: The backend answered in time}}
  /report/{seconds}:
    parameters: [*seconds]
    get:
      x-timeouts: 90s # above maxRouteTimeoutInSeconds, so it is clamped
      responses: {"200": {description: The backend answered in time}}
  # scripts/demo sends these two some traffic.
  /products/{seconds}:
    parameters: [*seconds]
    get:
      responses: {"200": {description: The backend answered in time}}
  /search/{seconds}:
    parameters: [*seconds]
    get:
      x-timeouts: 800ms
      responses: {"200": {description: The backend answered in time}}
