openapi: 3.0.3
x-wso2-production-endpoints: {urls: ["ftp://10.0.0.1"]}
x-wso2-cors: 5
paths:
  /a:
    get:
      x-timeouts: {route: -1, read: 5, connect: 0, response: {status: 204}}
    put:
      x-timeouts: {streaming: true, async: true, idle: 1, Idle: 2}
    delete:
      x-timeouts: {body: late, response: {stats: 503}}
    post:
      x-timeouts:
