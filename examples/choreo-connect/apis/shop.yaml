openapi: 3.0.3
info: {title: Shop, version: "1"}
x-wso2-basePath: /shop
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
paths:
  # 504 after the gateway's 2 s.
  /orders/{seconds}:
    get: {}
  # 504 after 1 s.
  /prices/{seconds}:
    x-wso2-production-endpoints:
      urls: [http://127.0.0.1:8080]
      advanceEndpointConfig: {timeoutInMillis: 1000}
    get: {}
  # 504 after 3 s, the maximum.
  /reports/{seconds}:
    x-wso2-production-endpoints:
      urls: [http://127.0.0.1:8080]
      advanceEndpointConfig: {timeoutInMillis: 120000}
    get: {}
