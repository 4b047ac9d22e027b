openapi: 3.0.3
info: {title: Billing, version: "1"}
x-wso2-basePath: /billing
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
x-timeouts: 30
paths:
  /invoices/{seconds}:
    x-timeouts: 10
    put: {}                     # 10 s, from the resource
    post: {x-timeouts: 40}      # 40 s
    delete: {x-timeouts: 90}    # 60 s, the cap
    get:
      x-timeouts: ${timeout}    # 1 s or 20 s, by environment
  /customers/{seconds}:
    get: {}                     # 30 s, from the API
