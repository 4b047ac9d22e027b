# `hourgate up --demo-backend` runs a backend for this API, which answers /delay/N after N seconds.
openapi: 3.0.3
info:
  title: Example
  version: "1"
x-wso2-basePath: /example
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
  advanceEndpointConfig:
    timeoutInMillis: 2000
paths:
  /delay/{seconds}:
    parameters:
      - {name: seconds, in: path, required: true, schema: {type: number}}
    get:
      responses: {"200": {description: The backend answered within the API's 2 s}}
    post:
      # The nearest value wins.
      x-timeouts: {route: 5s, connect: 500ms}
      responses: {"200": {description: The backend answered within 5 s}}
