openapi: 3.0.3
info: {title: Jobs}
x-wso2-basePath: /jobs
x-wso2-production-endpoints: {urls: [http://10.0.0.1/v2]}
paths:
  /plain:
    get: {}
  /own-reply:
    get:
      x-timeouts:
        response: {status: 429, body: '{"busy": true}', contentType: application/json, close: true}
  /events:
    get:
      x-timeouts: {streaming: true, route: 5s}
    post:
      x-timeouts: {streaming: true, route: 5s, perTry: 1s, total: 1m, response: {status: 500}}
  /queue:
    x-timeouts: {async: true, route: 9s}
    post: {}
    put:
      x-timeouts: {total: 20s}
      x-wso2-production-endpoints:
        urls: [http://10.0.0.2, http://10.0.0.3]
        advanceEndpointConfig: {retryConfig: {count: 1}}
