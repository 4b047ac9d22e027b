openapi: 3.0.3
info: {title: Accounts, version: "1"}
x-wso2-basePath: /accounts
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
paths:
  # 503 after 2 s, and the connection closes.
  /balance/{seconds}:
    get: {}
  # withRequestTimeout and withRequestTimeoutResponse. To change them at run time, save this file.
  /audit/{seconds}:
    get:
      x-timeouts:
        route: 1s
        response: {status: 429, body: Come back later., close: true}
