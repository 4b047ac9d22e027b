openapi: 3.0.3
info: {title: Functions, version: "1"}
x-wso2-basePath: /r/app
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]
paths:
  # 504 after 1 s. An unused connection stays for 2 s.
  /hot/{seconds}:
    post:
      x-timeouts: {route: 1, poolIdle: 2}
  # A new connection for each call.
  /cold/{seconds}:
    post:
      x-timeouts: {route: 1, poolIdle: 0}
  # 202 with a call_id at once. The call is cut off after 2 s.
  /async/{seconds}:
    post:
      x-timeouts: {route: 2, async: true}
