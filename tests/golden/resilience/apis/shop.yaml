openapi: 3.0.3
x-wso2-basePath: /shop
x-timeouts: {route: 5s, hedge: 200ms}
paths:
  /items:
    get: {}
    post: {}
  /orders:
    x-hourgate: {retries: 2, health: false}
    put: {}
    post:
      x-timeouts: {total: 9s}
